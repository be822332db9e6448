"""The requests and their replies. Unknown fields are ignored."""

from datetime import date
from decimal import Decimal
from typing import Annotated, Any, ClassVar, Literal, Self
from uuid import UUID, uuid4

from pydantic import AliasChoices, BaseModel, ConfigDict, Field, model_validator

from ispcp.values import Amount, Currency, Id, Instant, Key, Level, Quantity, Text

MAX_BILLS = 1000  # named in one `bill-req`
MAX_BILLS_ON_INVOICE = 20_000
ANY_CHARGER = "*"  # as the `cpid` of a stop with an `authid`: wherever that is used


class Message(BaseModel):
    model_config = ConfigDict(frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _null_is_absent(cls, fields: Any) -> Any:
        """Where a field's default is not null."""
        if not isinstance(fields, dict):
            return fields
        defaults = cls.model_fields
        return {
            name: value
            for name, value in fields.items()
            if value is not None or name not in defaults or not isinstance(defaults[name].default, int)
        }

    def wire(self) -> dict[str, Any]:
        """As JSON, without the optional fields that were not given."""
        return self.model_dump(mode="json", exclude_unset=True)


class Sender(Message):
    """For people to read. The key alone says who sent a request."""

    srv: Annotated[Text, Field(validation_alias=AliasChoices("srv", "svr"))]
    name: Text


class Request(Message):
    name: ClassVar[str]

    reqid: UUID = Field(default_factory=uuid4)


class AuthorizeRequest(Request):
    name = "authorize-req"

    userid: Id
    tariff: dict[str, Any] | None = None
    scope: Literal["priority"] | None = None
    # With `cpid`, home asks the host to act on one of its chargers.
    cpid: Id | None = None
    connector: int = Field(default=1, ge=1, le=1000)
    action: Literal["quote", "start", "stop"] | None = None
    authid: Id | None = None
    priority: Level | None = None

    @model_validator(mode="after")
    def _has_what_its_action_needs(self) -> Self:
        if (self.cpid is None) != (self.action is None):
            raise ValueError("cpid and action go together")
        if self.action == "start" and self.authid is None:
            raise ValueError("a start needs an authid")
        return self


class ConnectorState(Message):
    number: int = Field(ge=1, le=1000)
    state: Text


class AuthorizeReply(Message):
    status: Literal["accepted", "blocked", "expired", "no-credit", "unknown", "unavailable"]
    authid: Id | None = None
    expires: Instant | None = None
    priority: Level | None = None
    tariff: dict[str, Any] | None = None
    # A host may add these to its answer about a charger. Their words are text, so that more can be added.
    cause: Text | None = None
    connectors: Annotated[list[ConnectorState], Field(max_length=1000)] | None = None
    progress: Text | None = None


class BillLine(Message):
    type: Text
    quantity: Amount
    unit: Text
    unit_price: Amount
    vat_percent: Amount | None = None
    amount_excl_vat: Amount
    amount: Amount


class Bill(Message):
    billid: Id
    authid: Id | None = None
    userid: Id
    cpid: Id
    start: Instant
    end: Instant
    energy_wh: Quantity
    currency: Currency
    amount_excl_vat: Amount
    amount: Amount
    lines: list[BillLine] | None = None
    tariff: dict[str, Any] | None = None
    credits: Id | None = None
    offline: bool = False
    reverse_charge: bool = False

    @property
    def vat(self) -> Decimal:
        return self.amount - self.amount_excl_vat


class BillRequest(Request):
    name = "bill-req"

    billids: list[Id] | None = Field(default=None, max_length=MAX_BILLS)
    after: Id | None = None
    limit: int = Field(default=100, ge=1)


class BillReply(Message):
    bills: list[Bill]
    next: Id | None = None


class PaymentRequest(Request):
    """An invoice."""

    name = "payment-req"

    invoiceid: Id
    billids: list[Id] = Field(min_length=1, max_length=MAX_BILLS_ON_INVOICE)
    amount: Amount
    currency: Currency
    issued_at: Instant | None = None
    due_on: date | None = None


class PaymentNotice(Request):
    """Word that an invoice was paid."""

    name = "payment-res"

    invoiceid: Id
    paymentid: Id
    amount: Amount
    currency: Currency
    paid_at: Instant
    reference: Text
    partial: bool = False


class Verdict(Message):
    """The reply to an invoice or a payment."""

    status: Literal["accepted", "disputed"]
    reason: Text | None = None
    billids: list[Id] | None = None
    causes: dict[Id, Id] | None = None  # a code for why each bill is disputed, by `billid`


class Party(Message):
    """Who a provider is on an invoice."""

    legal_name: Text | None = None
    address: Text | None = None
    vat_id: Text | None = None


class LinkRequest(Request):
    """Optional: checks a link, and may replace both its keys."""

    name = "link-req"

    my_key: Key | None = Field(default=None, repr=False)
    your_key: Key | None = Field(default=None, repr=False)
    call_back: bool = False
    party: Party | None = None
    driver_page: Text | None = None

    @model_validator(mode="after")
    def _has_two_keys_or_none(self) -> Self:
        if (self.my_key is None) != (self.your_key is None) or (self.my_key and self.my_key == self.your_key):
            raise ValueError("my_key and your_key go together, and differ")
        return self


class LinkReply(Message):
    me: Sender
    you: Sender
    time: Instant
    suspended: bool = False
    party: Party | None = None
    driver_page: Text | None = None
    call_back_fault: Text | None = None
    call_back_status: Annotated[int, Field(ge=100, le=999)] | None = None
