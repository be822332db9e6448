"""Stripe Checkout, through Stripe's own library. That is large, so it is imported at the first use."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import aiohttp
import orjson

from csms.card_payments.providers.provider import (
    AmountTooSmall,
    Checkout,
    CheckoutOrder,
    PaymentState,
    PaymentStatus,
)
from csms.common.errors import Unavailable
from csms.common.money import smallest_unit
from csms.common.text import printable

if TYPE_CHECKING:
    from stripe.checkout import Session

_NAME = "Stripe"
_TIMEOUT = aiohttp.ClientTimeout(total=20)
_SIGNATURE_SECONDS = 300
_SHORTEST_HOLD = timedelta(days=4, hours=18)  # of any card online; for a charge that does not state its own
_LATER_EVENTS = [
    "charge.refunded",
    "refund.failed",
    "refund.updated",
    "charge.dispute.created",
    "charge.dispute.closed",
    "charge.dispute.funds_withdrawn",
    "charge.dispute.funds_reinstated",
]
_EVENTS: list[Any] = [
    "checkout.session.completed",
    "checkout.session.expired",
    "payment_intent.succeeded",
    "payment_intent.canceled",
    *_LATER_EVENTS,
]
_STATES: dict[str, PaymentState] = {"requires_capture": "held", "succeeded": "taken", "canceled": "closed"}
# Where Stripe's unit is not that of ISO 4217 (docs.stripe.com/currencies).
_UNITS = {"ISK": Decimal("0.01"), "UGX": Decimal("0.01"), "MGA": Decimal(1)}


def to_units(amount: Decimal, currency: str) -> int:
    """Return an amount as the whole number that Stripe takes."""
    return int(amount / _unit(currency))


def from_units(units: int, currency: str) -> Decimal:
    """Return the amount that one of Stripe's whole numbers stands for."""
    return (units * _unit(currency)).quantize(smallest_unit(currency))


def _unit(currency: str) -> Decimal:
    return _UNITS.get(currency) or smallest_unit(currency)


class Stripe:
    """One Stripe account."""

    def __init__(self, http: aiohttp.ClientSession, base_url: str, key: str) -> None:
        import stripe

        stripe.enable_telemetry = False
        client = stripe.AIOHTTPClient(timeout=_TIMEOUT, session=http)
        # The reconciler repeats what failed, after a fresh look.
        self._api = stripe.StripeClient(
            key, base_addresses={"api": base_url.rstrip("/")}, http_client=client, max_network_retries=0
        ).v1

    def step(self, currency: str) -> Decimal:
        """Return the least step. In a currency with three decimals, the last must be 0."""
        return max(_unit(currency), smallest_unit(currency), Decimal("0.01"))

    async def check_key(self) -> None:
        """Read something that needs the key."""
        with _as_failure():
            await self._api.refunds.list_async({"limit": 1})

    async def register_webhook(self, url: str) -> str:
        """Add an endpoint, and remove earlier ones for the address, whose secrets cannot be read again."""
        with _as_failure():
            endpoints = self._api.webhook_endpoints
            earlier = [each.id for each in (await endpoints.list_async({"limit": 100})).data if each.url == url]
            added = await endpoints.create_async({"url": url, "enabled_events": _EVENTS, "description": "fairamp"})
            for endpoint_id in earlier:
                await endpoints.delete_async(endpoint_id)
        return added.secret or ""

    def read_webhook(self, body: bytes, headers: Mapping[str, str], secret: str) -> list[str] | None:
        """Return the id of the event's object, and that of its payment."""
        import stripe

        try:
            stripe.WebhookSignature.verify_header(body, headers.get("Stripe-Signature"), secret, _SIGNATURE_SECONDS)
            about = orjson.loads(body)["data"]["object"]
            return [each for each in (about.get("id"), about.get("payment_intent")) if isinstance(each, str)]
        except (stripe.SignatureVerificationError, ValueError, LookupError, TypeError):
            return None

    async def changed_since(self, since: datetime) -> list[str]:
        """Return the PaymentIntents in the events, which Stripe keeps for 30 days."""
        with _as_failure():
            first = await self._api.events.list_async(
                {"created": {"gte": int(since.timestamp())}, "types": _LATER_EVENTS, "limit": 100}
            )
            found = [
                event.to_dict()["data"]["object"].get("payment_intent") async for event in first.auto_paging_iter()
            ]
        return [*filter(None, found)]

    async def open_checkout(self, order: CheckoutOrder) -> Checkout:
        """Make a Checkout Session, for cards and the wallets that hold them."""
        with _as_failure():
            session = await self._api.checkout.sessions.create_async(
                {
                    "mode": "payment",
                    "allowed_payment_method_types": ["card"],
                    "adaptive_pricing": {"enabled": False},  # the price is the one that we have shown
                    "line_items": [
                        {
                            "quantity": 1,
                            "price_data": {
                                "currency": order.currency.lower(),
                                "unit_amount": to_units(order.amount, order.currency),
                                "product_data": {"name": order.title},
                            },
                        }
                    ],
                    "payment_intent_data": {
                        "capture_method": "manual" if order.hold else "automatic",
                        "description": f"{order.title} ({order.reference})",
                    },
                    "client_reference_id": order.reference,
                    "metadata": dict(order.notes),
                    "success_url": order.return_url,
                    "cancel_url": order.return_url,
                    "expires_at": int(order.expires_at.timestamp()),
                },
                {"idempotency_key": f"{order.reference} checkout"},
            )
        return _checkout(session)

    async def checkouts_since(self, since: datetime) -> list[Checkout]:
        """Return the account's Checkout Sessions that have an amount."""
        with _as_failure():
            first = await self._api.checkout.sessions.list_async(
                {"created": {"gte": int(since.timestamp())}, "limit": 100}
            )
            return [_checkout(session) async for session in first.auto_paging_iter() if session.amount_total]

    async def look(self, checkout_id: str) -> PaymentStatus:
        """Return the status of a Checkout Session's payment."""
        with _as_failure():
            session = (await self._api.checkout.sessions.retrieve_async(checkout_id)).to_dict()
        if session["status"] != "complete":
            return PaymentStatus("open" if session["status"] == "open" else "closed")
        status = await self.look_at_payment(session["payment_intent"])
        return status._replace(email=(session.get("customer_details") or {}).get("email"))

    async def look_at_payment(self, payment_id: str) -> PaymentStatus:
        """Return the status of a PaymentIntent, with its refunds and disputes."""
        with _as_failure():
            intent = (
                await self._api.payment_intents.retrieve_async(payment_id, {"expand": ["latest_charge"]})
            ).to_dict()
            status, currency = PaymentStatus(_STATES.get(intent["status"], "open"), payment_id), intent["currency"]
            if status.state in ("open", "closed"):
                return status
            charge = intent["latest_charge"]
            paid_at = datetime.fromtimestamp(charge["created"], UTC)
            if status.state == "held":
                stated = ((charge.get("payment_method_details") or {}).get("card") or {}).get("capture_before")
                lapses_at = datetime.fromtimestamp(stated, UTC) if stated else paid_at + _SHORTEST_HOLD
                return status._replace(paid_at=paid_at, lapses_at=lapses_at)
            refunds = (await self._api.refunds.list_async({"payment_intent": payment_id, "limit": 100})).data
            disputes = []
            if charge.get("disputed"):
                disputes = (await self._api.disputes.list_async({"payment_intent": payment_id, "limit": 100})).data
        good = [each.amount for each in refunds if each.status not in ("failed", "canceled")]
        taken = intent.get("amount_received", intent["amount"])
        # An inquiry withdraws nothing, and a dispute that is won has been paid back.
        withdrawn = [each.amount for each in disputes if sum(move.amount for move in each.balance_transactions) < 0]
        disputed = min(sum(withdrawn), taken - sum(good))
        return status._replace(
            paid_at=paid_at,
            taken=from_units(taken, currency.upper()),
            disputed=from_units(disputed, currency.upper()),
            refunded=from_units(sum(good), currency.upper()),
            refunds=len(refunds),
            failed_refunds=len(refunds) - len(good),
        )

    async def take(self, payment_id: str, amount: Decimal, currency: str, key: str) -> None:
        """Capture a PaymentIntent. Stripe alone knows its minimum, which depends on the account's own currency."""
        with _as_failure():
            await self._api.payment_intents.capture_async(
                payment_id, {"amount_to_capture": to_units(amount, currency)}, {"idempotency_key": key}
            )

    async def release(self, payment_id: str, key: str) -> None:
        """Cancel a PaymentIntent."""
        with _as_failure():
            await self._api.payment_intents.cancel_async(payment_id, options={"idempotency_key": key})

    async def refund(self, payment_id: str, amount: Decimal, currency: str, key: str) -> None:
        """Make a Refund."""
        with _as_failure():
            await self._api.refunds.create_async(
                {"payment_intent": payment_id, "amount": to_units(amount, currency)}, {"idempotency_key": key}
            )


def _checkout(session: "Session") -> Checkout:
    currency = (session.currency or "").upper()
    notes = session.to_dict().get("metadata") or {}
    return Checkout(session.id, session.url, from_units(session.amount_total or 0, currency), currency, notes)


@contextlib.contextmanager
def _as_failure() -> Iterator[None]:
    """Turn the library's errors into ours. Stripe's own words may quote a part of the key."""
    import stripe

    try:
        yield
    except stripe.AuthenticationError:
        raise Unavailable("checkout-key-refused", provider=_NAME) from None
    except (stripe.APIConnectionError, stripe.APIError, stripe.RateLimitError, aiohttp.ClientError, TimeoutError):
        raise Unavailable("checkout-silent", provider=_NAME) from None
    except stripe.StripeError as error:
        reason = re.sub(r"\b[sr]k_\S+", "***", printable(error.user_message or ""))[:300]
        kind = AmountTooSmall if error.code == "amount_too_small" else Unavailable
        raise kind("checkout-refused", provider=_NAME, reason=reason) from None
