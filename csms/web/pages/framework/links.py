"""Which page a name in a result links to. A field's name and the rest of its row decide."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from csms.operations.token_masks import is_mask
from csms.web.pages.framework import addresses
from csms.web.pages.framework.navigation import RECORDS

Row = Mapping[str, Any]

# The kind of record that a field names, where that is not the field's own name.
_NOUNS = {
    **dict.fromkeys(("provider", "authority", "to"), "peer"),
    **dict.fromkeys(("sites", "sites_in_other_zones"), "site"),
    **dict.fromkeys(("chargers", "replaced_by"), "charger"),
    **dict.fromkeys(("credits", "credited_by"), "bill"),
    **dict.fromkeys(("invoice_id", "new_credit_notes", "receipts"), "invoice"),
    **dict.fromkeys(("series", "feed_in_series"), "prices"),
    "drivers": "driver",
    "next_tariff": "tariff",
}
_NUMBERED = ("session", "bill", "alert", "visit", "debit", "settlement")


class RecordLink(NamedTuple):
    """The address of a page about one thing, and the command that its reader must be allowed."""

    url: str
    command: str


def to_record(noun: str, key: object) -> RecordLink | None:
    """Return the link to a record, if its kind has pages."""
    record = RECORDS.get(noun)
    return RecordLink(addresses.of_record(record.path, key), record.command) if record else None


def of_field(name: str, value: object, row: Row) -> RecordLink | None:
    """Return the link for a field's value, or for one of its values."""
    noun = _noun_of(name, row)
    if name == "number" and "id" in row and row.keys() & {"credit_note", "payment_reference"}:
        return to_record("invoice", row["id"])
    if noun == "invoice" and isinstance(value, str) and value.isdecimal():  # digits alone would be taken as an id
        return RecordLink(addresses.with_query("/invoices", search=value), "invoice list")
    is_key = type(value) is int if noun in _NUMBERED else isinstance(value, str) or name == "invoice_id"
    if not is_key or (noun == "token" and _is_foreign_card(str(value), row)):
        return None
    return None if noun == "charger" and _is_at_peer(row) else to_record(noun, value)


def _noun_of(name: str, row: Row) -> str:
    if name == "by" and "operation" in row:  # in the audit log
        return str(row["kind"])
    if name == "name" and row.get("to") in ("site", "peer"):  # whom a tariff is assigned to
        return str(row["to"])
    return "" if name == "to" and "why" not in row else _NOUNS.get(name, name)


# A guest's card and a peer's charger may have the same id as one of ours.
def _is_foreign_card(card: str, row: Row) -> bool:
    is_guests_bill = row.get("peer") and row.get("session")
    is_of_either_side = "billid" in row and "session" not in row and "ours" not in row  # a disputed bill
    return bool(row.get("provider") or row.get("vehicle") or is_guests_bill or is_of_either_side or is_mask(card))


def _is_at_peer(row: Row) -> bool:
    is_away_bill = ("billid" in row or row.get("peer")) and not row.get("session")
    return bool(is_away_bill or (row.get("provider") and "token" not in row))
