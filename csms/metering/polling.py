"""Readings of a building's meter: fetched from its URL, or pushed to us with its key."""

import asyncio
import math
from typing import Any

import aiohttp
import orjson

from csms.common import logs
from csms.common.errors import Invalid, Unauthenticated
from csms.common.http_client import BLOCKED_REASON, was_blocked
from csms.common.tasks import PeriodicTask
from csms.db.pool import Row
from csms.db.secrets.vault import KeyLost
from csms.metering.model import BUILDING_MEASURED, BuildingReading
from csms.services import Services

PUSH_PATH = "/meter"
MAX_BODY_BYTES = 64 * 1024
_MAX_AMPS = 100_000
_ANSWER_SECONDS = 4

_METERS = """select m.*, k.site_id, s.phases, s.name as site
             from meters m join circuits k on k.id = m.circuit_id join sites s on s.id = k.site_id"""


def read_amps(body: bytes, fields: list[str], phases: int) -> tuple[float, ...]:
    """A field is a path such as `emeters.0.current`. One field may hold a list with every phase."""
    try:
        document = orjson.loads(body)
    except orjson.JSONDecodeError:
        raise Invalid("the reading is not JSON") from None
    found = [_at(document, field) for field in fields]
    values = found[0] if len(found) == 1 and isinstance(found[0], list) else found
    if len(values) != phases:
        raise Invalid(f"the site has {phases} phases, and the reading has {len(values)} values")
    amps = [_amps(value, fields[min(n, len(fields) - 1)]) for n, value in enumerate(values)]
    return (*amps, *[0.0] * (3 - phases))


def _at(document: Any, field: str) -> Any:
    for step in field.split("."):
        if isinstance(document, list) and step.isdecimal() and int(step) < len(document):
            document = document[int(step)]
        elif isinstance(document, dict) and step in document:
            document = document[step]
        else:
            raise Invalid(f"the reading has no {field}")
    return document


def _amps(value: object, field: str) -> float:
    """Export loads a fuse as import does, and a sign may only show how a clamp was turned."""
    try:
        amps = abs(float(value)) if isinstance(value, str | int | float) and not isinstance(value, bool) else math.nan
    except ValueError:
        amps = math.nan
    if not amps <= _MAX_AMPS:
        raise Invalid(f"{field} in the reading is not a number of amps")
    return amps


async def fetch_amps(http: aiohttp.ClientSession, url: str, fields: list[str], phases: int) -> tuple[float, ...]:
    """Its faults never repeat the URL, which may hold a password."""
    try:
        async with asyncio.timeout(_ANSWER_SECONDS), http.get(url, allow_redirects=False) as response:
            if response.status != 200:
                raise Invalid(f"the meter answers with HTTP {response.status}")
            body = b""
            async for part in response.content.iter_any():
                if len(body := body + part) > MAX_BODY_BYTES:
                    raise Invalid(f"the meter's answer is over {MAX_BODY_BYTES >> 10} KiB")
    except TimeoutError:
        raise Invalid(f"the meter did not answer in {_ANSWER_SECONDS} s") from None
    except (aiohttp.ClientError, OSError, ValueError) as error:
        cause = BLOCKED_REASON if was_blocked(error) else type(error).__name__
        raise Invalid(f"the meter cannot be reached ({cause})") from None
    return read_amps(body, fields, phases)


async def pushed(services: Services, key: str, body: bytes) -> None:
    fingerprint = services.hasher.fingerprint(key.encode(errors="replace"))
    meter = await services.pool.fetchrow(f"{_METERS} where m.key_fingerprint = $1", fingerprint)
    if meter is None:
        raise Unauthenticated("the meter's key is missing or unknown")
    _publish(services, meter, read_amps(body, meter["fields"], meter["phases"]))


def _publish(services: Services, meter: Row, amps: tuple[float, ...]) -> None:
    services.bus.publish(
        BUILDING_MEASURED, BuildingReading(meter["circuit_id"], amps, services.clock.now()), key=meter["site_id"]
    )


class Poller:
    """Polls the meters of one site. It goes on while the database is away."""

    def __init__(self, services: Services, http: aiohttp.ClientSession, site_id: int) -> None:
        self._services, self._http, self._site_id = services, http, site_id
        self._meters: list[Row] = []
        self.faults: dict[int, str] = {}  # by circuit
        self.loader = PeriodicTask("loading meters", self._load, services.clock, every_seconds=300)
        self.task = PeriodicTask("polling meters", self._poll_all, services.clock, every_seconds=300)

    async def _load(self) -> None:
        query = f"{_METERS} where k.site_id = $1 and m.url is not null"
        self._meters = await self._services.pool.fetch(query, self._site_id)
        self.task.wake()

    async def _poll_all(self) -> float | None:
        began, meters = self._services.clock.monotonic(), self._meters
        await asyncio.gather(*map(self._poll, meters))
        seconds = min((meter["poll_seconds"] for meter in meters), default=None)
        return None if seconds is None else max(0.0, began + seconds - self._services.clock.monotonic())

    def _url_of(self, meter: Row) -> str:
        try:
            return self._services.vault.decrypt(meter["url"])
        except KeyLost as loss:
            raise Invalid(f"its URL cannot be read: {loss}; put that back, or see csms meter set") from None

    async def _poll(self, meter: Row) -> None:
        try:
            _publish(
                self._services,
                meter,
                await fetch_amps(self._http, self._url_of(meter), meter["fields"], meter["phases"]),
            )
            self.faults.pop(meter["circuit_id"], None)
        except Invalid as fault:
            if self.faults.get(meter["circuit_id"]) != str(fault):
                logs.warning("a building's meter gives no reading", site=meter["site"], cause=str(fault))
            self.faults[meter["circuit_id"]] = str(fault)
