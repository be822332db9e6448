"""`csms peer reconcile`."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from decimal import Decimal
from typing import Literal, NamedTuple

from pydantic import Field

from csms.accounts.peers import find_peer
from csms.common.errors import Unavailable
from csms.operations.context import Context
from csms.operations.declare import Output, operation
from csms.operations.fields import Money
from csms.operations.principal import Role
from csms.roaming.admin.peer_fields import OnePeer
from csms.roaming.ispcp.client import IspcpClient
from ispcp import Bill, PeerError

DifferenceKind = Literal["not-invoiced", "disputed", "unknown-to-peer", "changed"]


class BillDifference(Output):
    kind: DifferenceKind
    billid: str
    token: str
    charger: str
    started_at: datetime
    ours: Money | None = Field(description="The gross amount in our books.")
    theirs: Money | None
    currency: str
    detail: str


class _BillSummary(NamedTuple):
    """What is compared of a bill. Its lines and its tariff would fill the memory."""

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
    """Fetch all that a peer has billed for our drivers, and list each difference from our books. It changes nothing."""
    peer = await find_peer(ctx.db, one.id)
    # Ours first, so that a bill which is issued and booked meanwhile does not seem unknown to the peer.
    booked = await ctx.db.fetch(
        "select billid, document - 'lines' - 'tariff' from bills where peer_id = $1 and direction = 'received'", peer.id
    )
    try:
        theirs = {bill.billid: _summary(bill) async for bill in ctx.part(IspcpClient).all_bills(peer)}
    except PeerError as error:
        raise Unavailable(f"its bills could not be fetched: {error}") from None
    ours = {billid: _summary(Bill.model_validate(document)) for billid, document in booked}
    disputed = await ctx.db.fetch(
        """select d.billid, d.reason from disputed_bills d join invoices i on i.id = d.invoice_id
           where i.peer_id = $1 and i.direction = 'received'""",
        peer.id,
    )
    found = _differences(ours, theirs, {row["billid"]: row["reason"] for row in disputed})
    return sorted(found, key=lambda difference: difference.started_at)


def _summary(bill: Bill) -> _BillSummary:
    return _BillSummary(*(getattr(bill, name) for name in _BillSummary._fields))


def _differences(
    ours: Mapping[str, _BillSummary], theirs: Mapping[str, _BillSummary], disputed: Mapping[str, str]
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
            kind, detail = "changed", f"it now has another {', '.join(changed)}"
        elif our:
            kind, detail = "unknown-to-peer", "it is in our books, but the peer no longer lists it"
        elif billid in disputed:
            kind, detail = "disputed", disputed[billid]
        else:
            kind, detail = "not-invoiced", "no invoice for it has reached us"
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
