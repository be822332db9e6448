"""`csms peer reconcile`: comparing a peer's bills with those that we have booked."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from decimal import Decimal
from typing import Literal, NamedTuple

from pydantic import Field

from csms.accounts.peers import find_peer
from csms.billing.model import Bill
from csms.common.errors import Unavailable
from csms.common.messages import Message
from csms.operations.declare import Context, Output, Role, operation
from csms.operations.fields import Money, Worded
from csms.roaming.admin.peer_fields import OnePeer
from csms.roaming.protocol import PeerUnavailable
from csms.roaming.registry import Protocols

DifferenceKind = Literal["not-invoiced", "disputed", "unknown-to-peer", "changed"]


class BillDifference(Output):
    """A bill on which we and a peer do not agree."""

    kind: DifferenceKind
    billid: str
    token: str
    charger: str
    started_at: datetime
    ours: Money | None = Field(description="The gross amount in our accounts.")
    theirs: Money | None
    currency: str
    detail: Worded


class _BillSummary(NamedTuple):
    """The fields of a bill that are compared. Its lines and its tariff would fill the memory."""

    userid: str
    cpid: str
    start: datetime
    end: datetime
    energy_wh: Decimal
    currency: str
    amount_excl_vat: Decimal
    amount: Decimal
    credits: str | None


@operation(
    "peer reconcile",
    "POST /peers/{id}/reconcile",
    Role.FINANCE,
    example="BETA",
    columns=["kind", "started_at", "token", "charger", "ours", "theirs", "currency", "billid", "detail"],
    calls_external=True,
)
async def reconcile(ctx: Context, one: OnePeer) -> list[BillDifference]:
    """Compare all that a peer has billed for our drivers with our accounts, and list the differences.

    It changes nothing.
    """
    peer = await find_peer(ctx.db, one.id)
    # Ours first, so that a bill which is issued and booked meanwhile does not seem unknown to the peer.
    booked = await ctx.db.fetch(
        "select billid, document - 'lines' - 'tariff' from bills where peer_id = $1 and direction = 'received'", peer.id
    )
    try:
        theirs = {bill.billid: _summary(bill) async for bill in ctx.part(Protocols).of(peer).fetch_all_bills(peer)}
    except PeerUnavailable as error:
        raise Unavailable("peer-bills-not-fetched", reason=error) from None
    ours = {billid: _summary(Bill.model_validate(document)) for billid, document in booked}
    disputed = await ctx.db.fetch(
        """select d.billid, d.reason from disputed_bills d join invoices i on i.id = d.invoice_id
           where i.peer_id = $1 and i.direction = 'received'""",
        peer.id,
    )
    found = _differences(ours, theirs, {row["billid"]: Message.of(row["reason"]) for row in disputed})
    return sorted(found, key=lambda difference: difference.started_at)


def _summary(bill: Bill) -> _BillSummary:
    return _BillSummary(*(getattr(bill, name) for name in _BillSummary._fields))


def _differences(
    ours: Mapping[str, _BillSummary], theirs: Mapping[str, _BillSummary], disputed: Mapping[str, Message]
) -> Iterator[BillDifference]:
    # A bill and its credit that we have booked neither of come to nothing, and may never be invoiced.
    pairs = [(billid, bill.credits) for billid, bill in theirs.items() if bill.credits in theirs]
    cancelled = {billid for pair in pairs if ours.keys().isdisjoint(pair) for billid in pair}
    for billid, bill in {**theirs, **ours}.items():
        our, their = ours.get(billid), theirs.get(billid)
        kind: DifferenceKind
        if our == their or (not our and billid not in disputed and (billid in cancelled or not bill.amount)):
            continue
        if our and their:
            changed = [name for name, old, new in zip(_BillSummary._fields, our, their, strict=True) if old != new]
            kind, detail = "changed", Message("bill-changed-at-peer", fields=changed)
        elif our:
            kind, detail = "unknown-to-peer", Message("bill-unknown-to-peer")
        elif billid in disputed:
            kind, detail = "disputed", disputed[billid]
        else:
            kind, detail = "not-invoiced", Message("bill-not-invoiced")
        yield BillDifference(
            kind=kind,
            billid=billid,
            token=bill.userid,
            charger=bill.cpid,
            started_at=bill.start,
            ours=our.amount if our else None,
            theirs=their.amount if their else None,
            currency=bill.currency,
            detail=detail,
        )
