"""The lists of tokens that chargers keep, so that they can authorize while offline."""

import asyncio
import hashlib
import json
import time
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

from csms import logs
from csms.access.decision import ACCESS_CHANGED
from csms.access.levels import rank
from csms.access.tokens import decide_own
from csms.fleet.commands import AuthorizeOffline, ListEntry, ReadListState, SendList
from csms.fleet.dispatch import Answer, Outcome, send
from csms.fleet.lookup import site_and_free
from csms.fleet.signals import CHARGER_CHANGED, CHARGER_READY, FLEET_CHANGED
from csms.operations.context import Services
from csms.tasks import Routine, Tasks

# For a charger that does not state its limits.
_USUAL_ENTRIES, _USUAL_AT_A_TIME = 1000, 20
_ENVELOPE_BYTES, _ENTRY_BYTES = 150, 250  # generous for a SendLocalList and each entry, beside its ids

# The charger `c` has to start cars with no server: for offline sharing, or in an emergency bay.
_STANDS_ALONE = """(exists (select from circuits k join sites s on s.id = k.site_id
                           where k.id = c.circuit_id and s.mode = 'manage'
                             and (s.offline_sharing or exists (select from evses
                                                               where charger_id = c.id and guaranteed_amps > 0))))"""

# By id: the parent and the end of validity, as text.
Entries = dict[str, list[str | None]]


class _Room(NamedTuple):
    entries: int
    at_a_time: int
    message_bytes: float
    longest_id: int


class LocalLists:
    def __init__(self, services: Services, tasks: Tasks) -> None:
        self._services, self._tasks = services, tasks
        self._locks: dict[int, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._returned: set[int] = set()
        self._under_way: set[int] = set()
        self._switched_on: set[int] = set()  # offline authorization, since they last came back
        self.routine = Routine("local lists", self._keep_in_step, services.clock, every_seconds=300)
        for topic in (ACCESS_CHANGED, FLEET_CHANGED):
            services.bus.subscribe(topic, self.routine.wake)
        services.bus.subscribe(CHARGER_READY, lambda ready: self._on_ready(ready.charger_id))

    def _on_ready(self, charger_id: int) -> None:
        """It may have lost its list while it was away."""
        self._returned.add(charger_id)
        self.routine.wake()

    async def _keep_in_step(self) -> None:
        returned, self._returned, began = self._returned, set(), time.monotonic()
        chargers = await self._services.pool.fetch(
            f"""select c.id, c.ocpp_id, c.keeps_local_list or alone, k.site_id, u.list_wanted_digest, alone,
                       u.offline_problem is not null and not alone
                from chargers c left join circuits k on k.id = c.circuit_id left join setups u on u.charger_id = c.id,
                     lateral (select {_STANDS_ALONE} as alone) _
                where c.online and (c.keeps_local_list or alone or u.list_wanted_digest is not null
                                    or u.offline_problem is not null)"""
        )
        took = min(0.25, time.monotonic() - began)
        digests = {site_id: _digest(await self._wanted(site_id)) for site_id in {row["site_id"] for row in chargers}}
        for charger_id, ocpp_id, keeps, site_id, digest, alone, problem_is_moot in chargers:
            if charger_id in returned or not alone:
                self._switched_on.discard(charger_id)
            switch_on = alone and charger_id not in self._switched_on
            if charger_id in self._under_way:
                self._returned |= {charger_id} & returned
            elif not keeps or charger_id in returned or digest != digests[site_id] or switch_on or problem_is_moot:
                self._under_way.add(charger_id)
                self._tasks.spawn_logged("sending a local list", self._sync_quietly(charger_id, ocpp_id, alone=alone))
        await asyncio.sleep(max(0.2, 20 * took))  # chargers return in crowds

    async def _sync_quietly(self, charger_id: int, ocpp_id: str, *, alone: bool) -> None:
        try:
            answers = [await self.sync(charger_id)]
            if alone and charger_id not in self._switched_on:
                answers.append(await send(self._services, charger_id, AuthorizeOffline()))
                if answers[-1].outcome is Outcome.ACCEPTED:
                    self._switched_on.add(charger_id)
            failed = next((answer for answer in answers if answer.outcome is not Outcome.ACCEPTED), None)
            if failed is None or failed.outcome is not Outcome.NOT_SENT:
                await self._note_problem(charger_id, failed.cause if failed and alone else None)
        finally:
            self._under_way.discard(charger_id)
        if failed:
            logs.warning("local list not sent", charger=ocpp_id, cause=f"the charger {failed.cause}")
        else:
            self.routine.wake()  # a token may have changed meanwhile

    async def _note_problem(self, charger_id: int, problem: str | None) -> None:
        if await self._services.pool.fetchval(
            """insert into setups as u (charger_id, offline_problem) values ($1, $2) on conflict (charger_id)
               do update set offline_problem = $2 where u.offline_problem is distinct from $2 returning true""",
            charger_id,
            problem,
        ):
            self._services.bus.publish(CHARGER_CHANGED, None, key=charger_id)

    async def sync(self, charger_id: int) -> Answer:
        """Send what has changed if the charger has the version that we think, and otherwise everything."""
        async with self._locks[charger_id]:
            state = await send(self._services, charger_id, ReadListState())
            if state.outcome is not Outcome.ACCEPTED:
                return state
            pool, limits = self._services.pool, state.payload
            ((keeps, version, held),) = await pool.fetch(
                f"""insert into setups as u (charger_id) values ($1)
                    on conflict (charger_id) do update set charger_id = $1
                    returning (select keeps_local_list or {_STANDS_ALONE} from chargers c where id = $1),
                              list_version, list_entries""",
                charger_id,
            )
            room = _Room(
                limits["most_entries"] or _USUAL_ENTRIES,
                limits["most_at_a_time"] or _USUAL_AT_A_TIME,
                limits["most_bytes"] or float("inf"),
                limits["longest_id"],
            )
            wanted = await self._wanted((await site_and_free(pool, charger_id))[0]) if keeps else {}
            fitting = dict([entry for entry in wanted.items() if len(entry[0]) <= room.longest_id][: room.entries])
            in_step = held is not None and (version == limits["version"] or not (held or limits["version"]))
            version = max(version, limits["version"]) % 2**30  # versions only go up, and fit 32 bits
            # Until the last part is answered, we cannot tell what it holds.
            await pool.execute(
                "update setups set list_entries = null, list_wanted_digest = '' where charger_id = $1", charger_id
            )
            for full, entries in _updates(held if in_step else None, fitting, room):
                version += 1
                answer = await send(self._services, charger_id, SendList(version, full, entries))
                if answer.outcome is not Outcome.ACCEPTED:
                    return answer
            await pool.execute(
                "update setups set list_version = $2, list_entries = $3, list_wanted_digest = $4 where charger_id = $1",
                charger_id,
                version,
                fitting,
                _digest(wanted) if keeps else None,
            )
            return Answer(
                Outcome.ACCEPTED,
                payload={"version": version, "tokens": len(fitting), "left_out": len(wanted) - len(fitting)},
            )

    async def _wanted(self, site_id: int | None) -> Entries:
        """Emergency vehicles come first, in case the list is cut short."""
        pool = self._services.pool
        uses = [
            (uid, site_id) for (uid,) in await pool.fetch("select uid from tokens where state = 'active' order by id")
        ]
        accepted = [token for token in await decide_own(pool, uses, self._services.clock.now()) if token.accepted]
        return {
            token.userid: [token.parent, token.valid_until.isoformat() if token.valid_until else None]
            for token in sorted(accepted, key=lambda token: rank(token.priority))
        }


def _updates(held: Entries | None, wanted: Entries, room: _Room) -> Iterator[tuple[bool, tuple[ListEntry, ...]]]:
    """Each message, and whether it replaces the list. Removals go first, so that the list never overflows."""
    changes = [ListEntry(uid, listed=False) for uid in held or {} if uid not in wanted]
    for uid, (parent, until) in wanted.items():
        if (held or {}).get(uid) != [parent, until]:
            changes.append(ListEntry(uid, True, parent, datetime.fromisoformat(until) if until else None))
    full, part, size = held is None, list[ListEntry](), _ENVELOPE_BYTES
    for entry in changes:
        entry_bytes = _ENTRY_BYTES + len(entry.uid) + len(entry.parent or "")
        if part and (len(part) == room.at_a_time or size + entry_bytes > room.message_bytes):
            yield full, tuple(part)
            full, part, size = False, [], _ENVELOPE_BYTES
        part.append(entry)
        size += entry_bytes
    if part or full:
        yield full, tuple(part)


def _digest(entries: Entries) -> str:
    return hashlib.sha256(json.dumps(entries).encode()).hexdigest()
