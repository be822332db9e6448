"""Reading what an alert is about from its subject, which is stored as English text."""

import re
from typing import NamedTuple

from csms.events.alert_types import AlertType

_CIRCUIT = r"(?P<site>.+): (?P<part>.+)"
_CONNECTOR = r"(?P<charger>.+?)(?: connector (?P<part>\d+))?"
_PATTERNS: dict[str, str] = {
    AlertType.GRANT_EXPIRES: r"grant (?P<grant>\d+)",
    AlertType.WEBHOOK_FAILS: r"(?P<webhook>.+)",
    AlertType.EMAIL_FAILS: r"(?P<email>.+)",
    AlertType.CDR_WAITS: r"peer (?P<peer>.+)",
    AlertType.DISPUTED: r"(?P<invoice>.+) (?:to|from) (?P<part>\S+)",
    AlertType.ZONE_IN_DOUBT: r"site (?P<site>.+)|(?P<provider>.+)",
    AlertType.SIGNATURES: r"site (?P<site>.+)|(?P<provider>.+)",
    AlertType.DETAILS_MISSING: r"peer (?P<peer>.+)|owner (?P<owner>.+)|(?P<provider>.+)",
    AlertType.PDF_FAILS: r"(?P<provider>.+)",
    AlertType.VAT_UNKNOWN: r"tariff (?P<tariff>.+)",
    AlertType.DEBIT: r"debit (?P<debit>\d+)",
    AlertType.PRICES_MISSING: r"(?P<prices>.+)",
    AlertType.CARD_PAYMENT: r"visit (?P<visit>\d+)",
    AlertType.REFUSED_AT_PEER: r"authorization \d+ at (?P<peer>.+)",
}


class AlertSubject(NamedTuple):
    """The kind of thing that an alert is about, such as `charger`, and its name."""

    kind: str
    name: str
    part: str | None = None  # a charger's connector, a site's circuit, or an invoice's peer


def read_subject(condition: str, subject: str, site: str | None = None) -> AlertSubject:
    """Return what an alert at a site is about."""
    if condition == AlertType.NO_OFFLINE_AUTHORIZATION and subject == site:  # many of its chargers
        return AlertSubject("site", subject)
    pattern = _PATTERNS.get(condition) or (_CIRCUIT if ": " in subject else _CONNECTOR)
    if not (found := re.fullmatch(pattern, subject)):
        return AlertSubject("other", subject)
    groups = {kind: name for kind, name in found.groupdict().items() if name}
    part = groups.pop("part", None)
    return AlertSubject(*groups.popitem(), part)
