"""What a roaming protocol provides. To add one, implement `RoamingProtocol` and name it in `registry.PROTOCOLS`.

An adapter only translates. It answers peers by calling the rest of this package, and billing:

- With invoices and payments: `bills.bills_named` and `bills_after` give our priced sessions, and a peer's go to
  `peer_bills.receiving`, `invoices.received` and `payments.peers`.
- With single bills only: a peer's go to `invoices.uninvoiced`, which gathers them on invoices.

An adapter whose peers list their chargers is also a `ChargerDirectory`.
"""

import typing
from collections.abc import AsyncIterator, Sequence
from datetime import datetime
from typing import Any, Literal, NamedTuple
from uuid import UUID

from aiohttp import web

from csms.accounts.peers import Peer
from csms.authorization.authorizer import Authorizer
from csms.authorization.guests import HomeAnswer, RoamingToken
from csms.billing.model import Bill, InvoiceDecision, PeerInvoice, PeerPayment
from csms.common.errors import Unavailable
from csms.common.messages import Message
from csms.common.tasks import PeriodicTask
from csms.db.outbox import Sender
from csms.db.pool import Db
from csms.sessions.remote import ConnectorUse, RefusalCause
from csms.tariffs.ocpi import Tariff

Action = Literal["quote", "start", "stop"]
DriverAction = Literal[Action, "reserve", "unlock"]  # the last two only at a `ListedCharger` that offers them
Progress = Literal["waiting", "charging", "ended", "not-started"]  # what has become of a remote start


class PeerUnavailable(Unavailable):
    """A peer gave no valid answer. The request may still have had its effect."""

    def __init__(self, code: str | Message, /, *, status: int | None = None, **values: Any) -> None:
        super().__init__(code, **values)
        self.status = status  # of HTTP, if it answered with an error


class Position(NamedTuple):
    """A point on the earth, in degrees."""

    latitude: float
    longitude: float


class ListedConnector(NamedTuple):
    """A connector of a `ListedCharger`."""

    plug: str
    power_w: int | None
    tariff: dict[str, Any] | None


class ListedCharger(NamedTuple):
    """A charger as its host has described it. It serves one car at a time."""

    code: str
    address: str
    use: ConnectorUse  # it may be out of date, and "in-use" may be the driver's own car
    connectors: dict[int, ListedConnector]
    offers: frozenset[DriverAction]
    label: str | None = None  # what is written on it
    operator: str | None = None  # which a hub is not
    directions: str | None = None
    is_closed: bool = False  # by its opening times


class ListedSite(NamedTuple):
    """A place with a host's chargers. Those that are free come first."""

    host: Peer
    name: str | None
    address: str
    distance_km: float | None
    chargers: list[ListedCharger]


class ScannedCharger(NamedTuple):
    """The connector that a scanned or typed code stands for."""

    host: Peer | None  # None: the charger is ours
    charger: str
    connector: int | None = None  # None: the code names none
    listed: ListedCharger | None = None


class RoamingCommand(NamedTuple):
    """What a driver's home asks a host to do for them at a charger."""

    action: DriverAction
    userid: str
    charger: str | None  # None, in a stop: wherever the `authid` is used, which also withdraws it
    connector: int = 1
    authid: str | None = None
    priority: str | None = None
    charge_id: int | None = None  # the one of `reported_charges` to stop or cancel; a quote asks for news of it


class CommandReply(NamedTuple):
    """A host's answer to a command, with its OCPI tariff for that driver."""

    status: Literal["accepted", "blocked", "expired", "no-credit", "unknown", "unavailable", "not-offered"]
    tariff: dict[str, Any] | None = None
    # A host need not give these.
    cause: RefusalCause | None = None  # of `unavailable`
    connectors: dict[int, ConnectorUse] | None = None
    progress: Progress | None = None  # of the command's `authid`
    note: str | None = None  # the host's own words on a refusal
    is_pending: bool = False  # the host has accepted, and its charger has not answered yet
    is_reported: bool = False  # the adapter follows the charge in `reported_charges`


class LinkFindings(NamedTuple):
    """What trying a link has shown. It works if there are no problems."""

    problems: list[Message]
    advice: list[Message]


@typing.runtime_checkable
class ChargerDirectory(typing.Protocol):
    """What an adapter also provides if its peers list their chargers."""

    async def lists_chargers(self) -> bool:
        """Say whether an active peer has listed any."""

    async def sites_near(self, where: Position | str, userids: Sequence[str], limit: int) -> list[ListedSite]:
        """Return the sites that some tokens may see: near a position, nearest first, or in a town or a postal code."""


class RoamingProtocol(typing.Protocol):
    """One way of talking to peers. Every method that calls a peer raises `PeerUnavailable` if it gets no answer."""

    def routes(self, authorizer: Authorizer) -> list[web.RouteDef]:
        """Return the HTTP routes on which peers call us."""

    def periodic_tasks(self, authorizer: Authorizer) -> list[PeriodicTask]:
        """Return its background work, which one node runs."""

    def outbox_senders(self) -> dict[str, Sender]:
        """Return the senders for its own kinds of outbox message."""

    async def recognize_token(self, text: str) -> RoamingToken | None:
        """Read a token in this protocol's own form, or return None. Every token passes here, so refuse quickly."""

    async def recognize_charger(self, text: str, userids: Sequence[str]) -> ScannedCharger | None:
        """Read a charger's code in this protocol's own form, or return None. Raise `NotFound` for an unknown host.

        `userids` are the tokens of the driver who asks, since a host may show a charger only to some.
        """

    async def authorize(self, home: Peer, userid: str, charger_id: int, tariff: Tariff | None) -> list[HomeAnswer]:
        """Ask a guest's home whether they may charge there, at this tariff. A hub may answer for several homes."""

    async def priority_level(self, authority: Peer, name: str) -> str | None:
        """Ask a priority authority for the level of a token or a vehicle."""

    async def send_command(self, host: Peer, command: RoamingCommand) -> CommandReply:
        """Ask a host for its price, or to start or stop a charger, for one of our drivers."""

    async def send_invoice(self, peer: Peer, invoice: PeerInvoice, request_id: UUID) -> InvoiceDecision:
        """Deliver an invoice, or only the bills that it names. It is repeated with the same id until it is answered."""

    async def send_payment(self, peer: Peer, payment: PeerPayment, request_id: UUID) -> InvoiceDecision:
        """Report a payment of ours. It is repeated with the same id until it is answered."""

    def fetch_all_bills(self, peer: Peer) -> AsyncIterator[Bill]:
        """Yield every bill that a peer has issued for our drivers."""

    def newly_billed(self, host: Peer) -> AsyncIterator[list[str]]:
        """Yield batches of the authids that a host has billed since the last call, invoiced or not. Some may repeat."""

    async def invite(self, db: Db, peer: Peer, expires_at: datetime) -> str:
        """Return a secret with which a peer can join, in place of any earlier one."""

    async def exchange_keys(self, peer: Peer) -> None:
        """Agree on new keys for both directions. The old ones must hold until the new ones are used."""

    async def check_link(self, peer: Peer) -> LinkFindings:
        """Try the link in both directions. No answer is one of the problems, and raises nothing."""
