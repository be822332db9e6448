"""What is asked of a payment provider. It only translates: the rules are in `csms.card_payments`.

A call raises `Unavailable` if it failed or its outcome is unknown. Each may be repeated, and then does nothing more.
"""

from collections.abc import Callable, Mapping
from datetime import datetime
from decimal import Decimal
from typing import Literal, NamedTuple, Protocol

import aiohttp

from csms.common.errors import Unavailable

# `open` is not paid yet, and `closed` has ended with nothing taken.
PaymentState = Literal["open", "held", "taken", "closed"]


class AmountTooSmall(Unavailable):
    """The amount is under the least that the provider takes."""


class CheckoutOrder(NamedTuple):
    """What a person is asked to pay."""

    reference: str  # ours, and never used for another
    amount: Decimal
    currency: str
    hold: bool  # only reserve it
    title: str
    return_url: str
    expires_at: datetime
    notes: Mapping[str, str]  # the provider keeps them for us


class Checkout(NamedTuple):
    """A page of the provider's on which one payment is made."""

    id: str
    url: str | None  # while it is open
    amount: Decimal
    currency: str
    notes: Mapping[str, str]


class PaymentStatus(NamedTuple):
    """A payment as the provider has it now."""

    state: PaymentState
    payment_id: str | None = None
    paid_at: datetime | None = None
    lapses_at: datetime | None = None  # when the card's issuer frees what is held
    taken: Decimal = Decimal(0)
    refunded: Decimal = Decimal(0)  # also what is on its way
    disputed: Decimal = Decimal(0)  # what the card's issuer has taken back, for now or for good
    refunds: int = 0
    failed_refunds: int = 0
    email: str | None = None


class PaymentProvider(Protocol):
    """One account with a payment provider."""

    def step(self, currency: str) -> Decimal:
        """Return the amount of which all that it takes is a multiple."""

    async def check_key(self) -> None:
        """Raise unless the key is accepted."""

    async def register_webhook(self, url: str) -> str:
        """Have news of payments posted to an address, and return the secret that signs it."""

    def read_webhook(self, body: bytes, headers: Mapping[str, str], secret: str) -> list[str] | None:
        """Return the ids of the checkouts and payments that a webhook is about, or None if it is not signed."""

    async def changed_since(self, since: datetime) -> list[str]:
        """Return the ids of the payments whose refunds or disputes have changed since a time."""

    async def open_checkout(self, order: CheckoutOrder) -> Checkout:
        """Make the page for an order."""

    async def checkouts_since(self, since: datetime) -> list[Checkout]:
        """Return all that were made since a time."""

    async def look(self, checkout_id: str) -> PaymentStatus:
        """Return what has become of a checkout."""

    async def take(self, payment_id: str, amount: Decimal, currency: str, key: str) -> None:
        """Take some of what is held, and free the rest. Raises `AmountTooSmall`."""

    async def release(self, payment_id: str, key: str) -> None:
        """Free all that is held."""

    async def refund(self, payment_id: str, amount: Decimal, currency: str, key: str) -> None:
        """Give back some of what was taken, once for each `key`."""


class ProviderKind(NamedTuple):
    """A payment provider in the registry."""

    title: str
    base_url: str
    connect: Callable[[aiohttp.ClientSession, str, str], PaymentProvider]  # with the base URL and the secret key
