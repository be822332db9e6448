"""`csms peer check` and `csms outbox list`: what is wrong with a link, and what waits because of it."""

import contextlib
from collections.abc import Iterator
from datetime import datetime, timedelta
from http import HTTPStatus

from pydantic import Field

from csms.accounts.ledger import over_credit_limit
from csms.accounts.peers import Peer, find_peer
from csms.operations.context import Context
from csms.operations.declare import Nothing, Output, operation
from csms.operations.fields import Money
from csms.operations.principal import Role
from csms.roaming.admin.peer_fields import OnePeer
from csms.roaming.ispcp.client import IspcpClient
from csms.roaming.ispcp.credentials import try_link
from csms.tariffs.versions import assigned_sql
from ispcp import LinkReply, PeerError, Sender, normalised_url

_CLOCKS_APART = timedelta(minutes=2)


class LinkCheck(Output):
    peer: str
    works: bool
    problems: list[str] = Field(description="Each keeps drivers from charging, or money from being settled.")
    advice: list[str]


class PendingMessage(Output):
    id: int
    to: str
    kind: str
    invoice: str | None
    amount: Money | None
    currency: str | None
    since: datetime
    attempts: int
    next_at: datetime
    why: str


@operation("peer check", "POST /peers/{id}/check", Role.OPERATOR, example="BETA", calls_external=True)
async def check_peer(ctx: Context, one: OnePeer) -> LinkCheck:
    """Try a link in both directions, and say what is wrong with it. The command exits 1 if it does not work."""
    return await check_link(ctx, await find_peer(ctx.db, one.id))


@operation(
    "outbox list", "GET /outbox", Role.VIEWER, columns=["to", "kind", "invoice", "since", "attempts", "next_at", "why"]
)
async def list_outbox(ctx: Context, _: Nothing) -> list[PendingMessage]:
    """List the messages that wait to be delivered, and why: the oldest 1,000. Each is tried until it is answered."""
    rows = await ctx.db.fetch(
        """select o.id, coalesce(p.provider_id, o.lane) as to, o.kind, o.body->'request'->>'invoiceid' as invoice,
                  o.body->'request'->>'amount' as amount, o.body->'request'->>'currency' as currency,
                  o.posted_at as since, o.attempts, o.due_at as next_at,
                  coalesce(o.last_error, 'its first attempt is yet to end') as why
           from outbox o left join peers p on o.lane = 'peer ' || p.id order by o.id limit 1000"""
    )
    return [PendingMessage(**row) for row in rows]


async def check_link(ctx: Context, peer: Peer) -> LinkCheck:
    peers, name, problems, advice = ctx.part(IspcpClient), peer.provider_id, [], []
    if peer.state == "invited":
        problems.append(f"{name} has not joined yet. If its invitation is lost or over, run csms peer invite again.")
    else:
        try:
            if reply := await try_link(ctx.services, peers, peer):
                problems += _faults_in(reply, peer, peers.us, ctx.services.clock.now())
            else:
                advice.append(f"{name} takes no link-req, so whether it reaches us could not be tried.")
        except PeerError as error:
            problems.append(_unreachable(name, error))
    if peer.state == "suspended":
        problems.append(f"We have suspended {name}. See: csms peer resume")
    if await over_credit_limit(ctx.db, peer.id):
        problems.append(f"{name} has reached its credit limit, so its drivers are refused. See: csms peer balance")
    advice += await _advice(ctx, peer)
    return LinkCheck(peer=name, works=not problems, problems=problems, advice=advice)


def _unreachable(name: str, error: PeerError) -> str:
    if error.status == HTTPStatus.UNAUTHORIZED:
        return f"{name} does not know our key. Ask it for a new invitation, or see: csms peer set --send-key"
    if error.status and error.status < HTTPStatus.INTERNAL_SERVER_ERROR:
        return f"No ISPCP service seems to be there: {error}. Its address usually ends in /ispcp/."
    return f"We cannot reach {name}: {error}."


def _faults_in(reply: LinkReply, peer: Peer, us: Sender, now: datetime) -> Iterator[str]:
    name = peer.provider_id
    if fault := reply.call_back_fault:
        cure = " We do not know its key: send it a new invitation." if fault.endswith("HTTP 401") else ""
        yield f"{name} cannot reach us. It says: {fault}.{cure}"
    if _spelt(reply.you.srv) != us.srv:
        yield f"{name} has us at {reply.you.srv}, but our cards say {us.srv}, so it may not know them."
    if _spelt(reply.me.srv) != peer.url:
        yield f"{name}'s cards say {reply.me.srv}, but we have it at {peer.url}. See: csms peer set --url"
    for known_as, own in ((reply.you.name, us.name), (name, reply.me.name)):
        if known_as.lower() != own.lower():
            yield f"{own} is registered as {known_as}, so its tokens in the short form {own}*ID are refused."
    if (apart := abs(reply.time - now)) > _CLOCKS_APART:
        yield f"Our clocks are {apart.total_seconds() / 60:.0f} minutes apart. Set both from the network."
    if reply.suspended:
        yield f"{name} has suspended us."


def _spelt(url: str) -> str:
    with contextlib.suppress(ValueError):
        return normalised_url(url)
    return url


async def _advice(ctx: Context, peer: Peer) -> list[str]:
    (row,) = await ctx.db.fetch(
        f"""select (select count(*) from outbox where lane = 'peer ' || p.id and attempts > 0) as waiting,
                   (select count(*) from invoices where peer_id = p.id and state = 'disputed') as disputed,
                   (select count(*) from invoices where peer_id = p.id and owed > 0 and due_on < $3) as overdue,
                   array(select name from sites s where {assigned_sql("s.id", "$2")} is null
                            and {assigned_sql("p.id", "$2", "peer_id")} is null order by 1) as untariffed,
                   p.resale_vat is null and exists (select from bills where peer_id = p.id and direction = 'received'
                                                       and document->'reverse_charge' = 'true') as untaxed,
                   exists (select from peers_to_recover where peer_id = p.id) as unrecovered,
                   not p.trust_priority and (exists (select from bays)
                       or exists (select from evses where guaranteed_amps > 0)) as untrusted,
                   (select num_nulls(legal_name, address) > 0 from installation) as we_lack_name,
                   num_nulls(p.legal_name, p.address) > 0 as it_lacks_name
            from peers p where p.id = $1""",
        peer.id,
        ctx.now,
        ctx.now.date(),
    )
    texts = {
        "unrecovered": "Since the restore, we may lack invoices and payments. See: csms peer recover --help",
        "untrusted": "Its emergency vehicles count as ordinary cars here. "
        f"See: csms peer set {peer.provider_id} --trust-priority",
        "waiting": f"Messages that wait for it: {row['waiting']}. See: csms outbox list",
        "disputed": f"Invoices in dispute: {row['disputed']}. See: csms invoice list --unsettled",
        "overdue": f"Invoices overdue: {row['overdue']}. See: csms invoice list --unsettled",
        "untariffed": f"Its drivers are not billed at sites without a tariff: {', '.join(row['untariffed'][:10])}.",
        "untaxed": "It bills under reverse charge, so our drivers pay no VAT. See: csms peer set --resale-vat",
        "we_lack_name": "Our invoices lack our legal name or address. See: csms provider set",
        "it_lacks_name": f"Our invoices lack its legal name or address. See: csms peer set {peer.provider_id}",
    }
    return [text for name, text in texts.items() if row[name]]
