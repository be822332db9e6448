"""`csms doctor`, as the running server answers it."""

import asyncio
import resource
from collections.abc import AsyncIterator, Sequence
from datetime import timedelta
from typing import get_args

from cryptography import x509

from csms.accounts.peers import peer_with_id
from csms.common.data_dir import DataDir
from csms.common.errors import Unavailable
from csms.db.secrets.vault import lost_key_advice, undecryptable_secrets
from csms.maintenance.doctor.host_checks import (
    EXPIRY_WARNING,
    Check,
    Diagnosis,
    check_expiry,
    check_host,
    ok,
    problem,
    warning,
)
from csms.operations.context import Context
from csms.operations.declare import NoInput, operation
from csms.operations.principal import Role
from csms.power.runtime.site_state import state_of
from csms.roaming.admin.check import check_link
from csms.settings import Settings

_CLOCKS_APART, _OLD_BACKUP = timedelta(seconds=2), timedelta(days=7)
_SPARE_FILES, _MAX_NAMED = 200, 10


@operation("doctor", "POST /diagnoses", Role.ADMIN, calls_external=True)
async def doctor(ctx: Context, _: NoInput) -> list[Diagnosis]:
    """Check versions, disk, clock, file limits, certificates, backups, peers and unprotected chargers."""
    found = await asyncio.to_thread(check_host, ctx.part(Settings), ctx.now)
    for examine in (_database, _files, _certificates, _backup, _peers, _logins, _fuses):
        found += [each async for each in examine(ctx)]
    return sorted(found, key=lambda each: get_args(Check).index(each.check))


async def _database(ctx: Context) -> AsyncIterator[Diagnosis]:
    try:
        await ctx.services.pool.require_ready()
        yield ok("server", f"{ctx.services.provider_id} is ready.")
    except Unavailable as cause:
        yield problem("server", f"It is not ready: {cause}.")
    before = ctx.services.clock.now()
    (row,) = await ctx.db.fetch(
        """select clock_timestamp() as now, split_part(current_setting('server_version'), ' ', 1) as version,
                  current_setting('fsync')::bool as is_durable"""
    )
    apart = max(before - row["now"], row["now"] - ctx.services.clock.now())
    yield ok("versions", f"The database is PostgreSQL {row['version']}.")
    size = await ctx.db.fetchval("select pg_database_size(current_database())")
    yield ok("disk", f"The database takes {size / 2**20:,.0f} MiB.")
    if not row["is_durable"]:
        yield problem("disk", "The database runs with fsync off, so a power cut loses what chargers have deleted.")
    if apart > _CLOCKS_APART:
        yield problem(
            "clock", f"Ours and the database's are {apart.total_seconds():.0f} s apart. Turn on NTP for both."
        )
    else:
        yield ok("clock", "It agrees with the database's.")


async def _files(ctx: Context) -> AsyncIterator[Diagnosis]:
    chargers = await ctx.db.fetchval("select count(*) from chargers where state <> 'retired'")
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    text = f"The server may have {most:,} files open, and each charger takes one; it has {chargers:,}."
    # While chargers return after a break, their old connections may still be open.
    if most == resource.RLIM_INFINITY or most >= 2 * chargers + _SPARE_FILES:
        yield ok("files", text)
    else:
        yield (problem if most < chargers + _SPARE_FILES else warning)(
            "files", f"{text} Raise LimitNOFILE or ulimit -n."
        )


async def _certificates(ctx: Context) -> AsyncIterator[Diagnosis]:
    if root := await ctx.db.fetchval("select certificate from certificate_authority"):
        yield check_expiry("Our CA's root", x509.load_pem_x509_certificate(root.encode()).not_valid_after_utc, ctx.now)
    ending = await ctx.db.fetch(
        """select c.ocpp_id, max(t.expires_at) <= $1 as is_over from certificates t join chargers c on c.id = charger_id
           where c.state <> 'retired' group by c.id having max(t.expires_at) < $2 order by 1""",
        ctx.now,
        ctx.now + EXPIRY_WARNING,
    )
    for is_over, kind, verb in ((True, problem, "have expired"), (False, warning, "expire soon")):
        if names := [name for name, over in ending if over == is_over]:
            yield kind("certificates", f"Chargers' certificates {verb}: {_some(names)}. See: csms charger certify")
    if not ending:
        yield ok("certificates", "No certificate that we gave to a charger is about to expire.")


async def _backup(ctx: Context) -> AsyncIterator[Diagnosis]:
    if at := await ctx.db.fetchval("select backed_up_at from installation"):
        yield (warning if at < ctx.now - _OLD_BACKUP else ok)("backup", f"The latest is of {at:%Y-%m-%d %H:%M} UTC.")
    else:
        yield warning("backup", "None is known. See: csms backup --help")
    if lost := await undecryptable_secrets(ctx.db, ctx.services.vault.keys):
        advice = lost_key_advice(lost, DataDir(ctx.part(Settings).data_dir).secret_key)
        yield problem("backup", f"Since a restore, {advice}")


async def _peers(ctx: Context) -> AsyncIterator[Diagnosis]:
    keys = await ctx.db.fetch("select id from peers where state = 'active' order by lower(provider_id)")
    links = await asyncio.gather(*[check_link(ctx, peer) for peer in [await peer_with_id(ctx.db, k) for (k,) in keys]])
    for link in links:
        problems = " ".join(map(str, link.problems))
        yield ok("peers", f"{link.peer} answers.") if link.works else problem("peers", problems)
    for (name,) in await ctx.db.fetch("select provider_id from peers_to_recover join peers on id = peer_id order by 1"):
        yield problem("peers", f"Since the restore, our books may lack some of {name}'s. See: csms peer recover --help")


async def _logins(ctx: Context) -> AsyncIterator[Diagnosis]:
    rows = await ctx.db.fetch("select ocpp_id, security_profile from chargers where state <> 'retired' order by 1")
    if names := [name for name, profile in rows if profile == 0]:
        yield warning("chargers", f"With no password, anybody can pass for: {_some(names)}.")
    if names := [name for name, profile in rows if profile == 1]:
        yield warning("chargers", f"These may send their passwords without TLS: {_some(names)}.")
    if all(profile > 1 for _, profile in rows):
        yield ok("chargers", "None can connect without TLS.")


async def _fuses(ctx: Context) -> AsyncIterator[Diagnosis]:
    groups = await ctx.db.fetch(
        """select s.id, s.name, array_agg(c.ocpp_id order by c.ocpp_id) from chargers c
           left join circuits k on k.id = c.circuit_id left join sites s on s.id = k.site_id
           where c.state not in ('retired', 'switched-off') or c.retiring group by s.id order by lower(s.name)"""
    )
    unlimited, unsafe, unverified = [], [], []
    for site_id, site, chargers in groups:
        state = await state_of(ctx.services, site_id) if site_id else None
        if not (state and state.lines):
            unlimited += chargers
        elif any(line.unattended_excess_amps for line in state.lines):
            unsafe.append(site)
        elif not state.is_verified_safe:
            unverified.append(site)
    if unlimited:
        yield warning("chargers", f"No limit is kept for: {_some(unlimited)}. See: csms site set --limit-amps")
    if unsafe:
        yield problem(
            "chargers", f"With no server, a circuit can be overloaded at: {_some(unsafe)}. See: csms site check"
        )
    if unverified:
        yield warning("chargers", f"The fuses rely on untested chargers at: {_some(unverified)}. See: csms site check")
    if groups and not (unlimited or unsafe or unverified):
        yield ok("chargers", "With the limits that they hold now, every circuit is safe with no server.")


def _some(names: Sequence[str]) -> str:
    more = len(names) - _MAX_NAMED
    return ", ".join(names[:_MAX_NAMED]) + (f" and {more:,} more" if more > 0 else "")
