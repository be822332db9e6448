"""Which operations an owner's users and keys may run. A new noun is closed to them until it is listed here."""

from pydantic import Field

from csms.operations.fields import Name
from csms.operations.models import Input

_OPEN_NOUNS = """alert audit bank bay bill ca cap charger circuit debit driver email event fee group invoice job key
    journal rent ledger meter metrics month provider reservation session site statement status tariff token user webhook
    checkout reminder topup visit"""
_OPEN = {
    *_OPEN_NOUNS.split(),
    *("file list", "file get", "prices list", "prices show"),
    *("priority list", "priority cap", "priority caps", "priority log", "priority visits"),
    *("priority report", "priority print"),
    *("settlement list", "settlement show", "settlement print"),
}
_CLOSED = {
    *("charger adopt", "charger attempts", "charger release"),  # a charger at no site is nobody's
    *(f"invoice {verb}" for verb in ("issue", "accept", "reject", "resend", "credit", "pay")),  # only for peers
    *("bill cdr", "invoice cdr"),  # likewise
    *("meter set", "meter remove", "cap connect", "cap disconnect"),  # they reach into the server's own network
}
HANDING_OVER = "site set", "driver set", "user set"


class OwnerChoice(Input):
    """The field by which the staff choose an owner."""

    owner: Name | None = Field(None, description="Do this for one owner. For what is your own, give the provider's id.")


class NewOwner(OwnerChoice):
    """The same field, in a command that can hand something over."""

    owner: Name | None = Field(None, description="The owner. If you give another, it is handed over to them.")


def is_open_to_owners(command: str) -> bool:
    """Return whether an owner's users and keys may run a command, on what is theirs."""
    return command not in _CLOSED and not _OPEN.isdisjoint((command, command.split()[0]))
