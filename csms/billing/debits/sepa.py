"""The rules of the SEPA Core Direct Debit scheme for days, countries, texts and addresses. No I/O."""

import re
from datetime import date, timedelta
from typing import NamedTuple

from anyascii import anyascii
from dateutil.easter import easter

# By an IBAN's first two letters.
_EEA = "AT BE BG CY CZ DE DK EE ES FI FR GR HR HU IE IS IT LI LT LU LV MT NL NO PL PT RO SE SI SK"
_OUTSIDE_EEA = "AD AL CH GB GI MC MD ME MK RS SM VA"
_HOLIDAYS = (1, 1), (5, 1), (12, 25), (12, 26)
_POSTCODE = re.compile(r"\b(?:(?:[A-Z]{1,2}[- ]?)?\d{4,6}(?: ?[A-Z]{2}\b)?|[A-Z]{1,2}\d[A-Z\d]? ?\d[A-Z]{2})\b")


class PostalAddress(NamedTuple):
    """An address in the scheme's hybrid form: the town and the country stand apart from the other lines."""

    lines: list[str]
    postcode: str
    town: str
    country: str


def is_in_sepa(iban: str) -> bool:
    """Return whether the scheme reaches an account."""
    return iban[:2] in f"{_EEA} {_OUTSIDE_EEA}".split()


def needs_address(*ibans: str) -> bool:
    """Return whether a debit between these accounts must give the payer's address and BIC."""
    return any(iban[:2] not in _EEA.split() for iban in ibans)


def business_day(day: date) -> date:
    """Return this day, or the next on which TARGET is open."""
    closed = {easter(day.year) + timedelta(days=days) for days in (-2, 1)}
    while day.weekday() >= 5 or (day.month, day.day) in _HOLIDAYS or day in closed:
        day += timedelta(days=1)
    return day


def first_collection_day(today: date) -> date:
    """Return the first day for a file made today. It may reach the bank after today's cut-off, and needs a day more."""
    return business_day(business_day(today + timedelta(days=1)) + timedelta(days=1))


def plain_text(text: str, length: int) -> str:
    """Return a text in the characters that every bank takes, cut to a length."""
    return " ".join(re.sub(r"[^A-Za-z0-9/?:().,'+-]", " ", anyascii(text).replace("&", "+")).split())[:length].rstrip()


def postal_address(address: str | None, country: str | None) -> PostalAddress | None:
    """Take an address apart at its commas, or return None if its town cannot be told. It is by the last postcode."""
    lines = [line for part in (address or "").split(",") if (line := plain_text(part, 70))]
    for place in reversed(range(1, len(lines))):
        if country and (postcode := _POSTCODE.search(lines[place])):
            before, town = lines[:place], lines[place].replace(postcode[0], "")
            if town := plain_text(town or (before.pop() if before[1:] else ""), 35):
                return PostalAddress(before[-2:], postcode[0], town, country)
    return None


def debit_text(invoice_number: str, payment_reference: str) -> str:
    """Return the text that a debit has on both sides' bank statements."""
    return plain_text(f"{invoice_number} {payment_reference}", 140)
