"""`csms peer check` and `csms outbox list`: what is wrong with a link, and what waits because of it."""

from datetime import datetime

from pydantic import Field

from csms.accounts.ledger import over_credit_limit
from csms.accounts.peers import NO_INVOICE_MESSAGES_SQL, Peer, find_peer
from csms.common.messages import Message
from csms.operations.declare import Context, NoInput, Output, Role, operation
from csms.operations.fields import Money, Worded
from csms.roaming.admin.peer_fields import OnePeer
from csms.roaming.protocol import LinkFindings
from csms.roaming.registry import Protocols
from csms.tariffs.seller import PROVIDER, seller_of
from csms.tariffs.versions import assigned_sql


class LinkCheck(Output):
    """Whether the link to a peer works, and what to do about it."""

    peer: str
    works: bool
    problems: list[Worded] = Field(description="Each keeps drivers from charging, or money from being settled.")
    advice: list[Worded]


class PendingMessage(Output):
    """A message that has not been delivered yet."""

    id: int
    to: str
    kind: str
    invoice: str | None
    cdr: str | None
    amount: Money | None
    currency: str | None
    since: datetime
    attempts: int
    next_at: datetime
    why: Worded


@operation("peer check", "POST /peers/{id}/check", Role.OPERATOR, example="BETA", calls_external=True)
async def check_peer(ctx: Context, one: OnePeer) -> LinkCheck:
    """Test the link to a peer in both directions, and say what is wrong. The command exits 1 if it does not work."""
    return await check_link(ctx, await find_peer(ctx.db, one.id))


@operation(
    "outbox list",
    "GET /outbox",
    Role.VIEWER,
    columns=["to", "kind", "invoice", "cdr", "since", "attempts", "next_at", "why"],
)
async def list_outbox(ctx: Context, _: NoInput) -> list[PendingMessage]:
    """List the oldest 1,000 messages that wait to be delivered, and why. Each is tried again until it is answered."""
    rows = await ctx.db.fetch(
        """select o.id, coalesce(p.provider_id, o.lane) as to, o.kind, o.body->'request'->>'invoiceid' as invoice,
                  o.body->'request'->>'amount' as amount, o.body->'request'->>'currency' as currency,
                  o.body->'request'->>'billid' as cdr, o.posted_at as since, o.attempts, o.due_at as next_at,
                  o.last_error
           from outbox o left join peers p on p.id::text = o.body->>'peer_id' order by o.id limit 1000"""
    )
    return [PendingMessage(**row, why=row["last_error"] or Message("first-attempt-under-way")) for row in rows]


async def check_link(ctx: Context, peer: Peer) -> LinkCheck:
    """Try the link to a peer, add what our own records say is wrong, and store the outcome."""
    name = peer.provider_id
    if peer.state == "invited":
        problems, advice = LinkFindings([Message("link-not-joined", peer=name)], [])
    elif peer.state == "unregistered":
        problems, advice = LinkFindings([Message("peer-not-registered", peer=name)], [])
    else:
        problems, advice = await ctx.part(Protocols).of(peer).check_link(peer)
    if peer.state in ("invited", "unregistered"):
        attempt = """select problem from ocpi_messages where peer_id = $1 and direction = 'received' and method = 'POST'
                     and url like '%/credentials%' order by id desc limit 1"""
        if problem := await ctx.db.fetchval(attempt, peer.id):
            problems.append(Message("link-registration-failed", peer=name, reason=Message.of(problem)))
    if peer.state == "suspended":
        problems.append(Message("link-suspended-by-us", peer=name))
    if await over_credit_limit(ctx.db, peer.id):
        problems.append(Message("link-over-credit-limit", peer=name))
    if peer.state in ("active", "suspended"):  # its link has been tried
        update = "update peers set checked_at = $2, link_works = $3 where id = $1"
        await ctx.db.execute(update, peer.id, ctx.now, not problems)
    return LinkCheck(peer=name, works=not problems, problems=problems, advice=advice + await _advice(ctx, peer))


async def _advice(ctx: Context, peer: Peer) -> list[Message]:
    (row,) = await ctx.db.fetch(
        f"""select (select count(*) from outbox where lane = 'peer ' || p.id and attempts > 0) as waiting,
                   (select count(*) from invoices where peer_id = p.id and state = 'disputed') as disputed,
                   (select count(*) from invoices where peer_id = p.id and owed > 0 and due_on < $3) as overdue,
                   array(select name from sites s where {assigned_sql("s.id", "$2")} is null
                            and {assigned_sql("p.id", "$2", "peer_id")} is null
                            and (p.protocol <> 'ocpi' or s.public) order by 1) as untariffed,
                   exists (select from ocpi_parties where peer_id = p.id and role in ('EMSP', 'HUB'))
                       and (select not bool_or(public) from sites) as all_private,
                   p.resale_vat is null and exists (select from bills where peer_id = p.id and direction = 'received'
                                                       and document->'reverse_charge' = 'true') as untaxed,
                   exists (select from peers_to_recover where peer_id = p.id) as unrecovered,
                   p.protocol = 'ispcp' and not p.trust_priority and (exists (select from bays)
                       or exists (select from evses where guaranteed_amps > 0)) as untrusted,
                   num_nulls(p.legal_name, p.address) > 0 as it_lacks_name,
                   {NO_INVOICE_MESSAGES_SQL} and p.invoicing = 'at-once' as invoiced_by_hand
            from peers p where p.id = $1""",
        peer.id,
        ctx.now,
        ctx.now.date(),
    )
    seller, name = await seller_of(ctx.db, PROVIDER), peer.provider_id
    advice = [
        (row["unrecovered"], Message("peer-advice-recover")),
        (row["untrusted"], Message("peer-advice-trust-priority", peer=name)),
        (row["waiting"], Message("peer-advice-waiting", messages=row["waiting"])),
        (row["disputed"], Message("peer-advice-disputed", invoices=row["disputed"])),
        (row["overdue"], Message("peer-advice-overdue", invoices=row["overdue"])),
        (row["all_private"], Message("peer-advice-no-public-site")),
        (row["untariffed"], Message("peer-advice-no-tariff", sites=row["untariffed"][:10])),
        (row["invoiced_by_hand"], Message("peer-advice-invoice-monthly", peer=name)),
        (row["untaxed"], Message("peer-advice-resale-vat")),
        (not (seller.legal_name and seller.address), Message("peer-advice-our-details")),
        (row["it_lacks_name"], Message("peer-advice-its-details", peer=name)),
    ]
    return [message for applies, message in advice if applies]
