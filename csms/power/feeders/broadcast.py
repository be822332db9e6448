"""Sending a feeder's rate to chargers, and drawing the starts of those that do not draw their own."""

import asyncio
import contextlib
import json
import random
from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Annotated, NamedTuple

from pydantic import BaseModel, Field, ValidationError

from csms.fleet.commands import CommandOutcome, TransferData
from csms.fleet.dispatch import send
from csms.power.feeders.model import draw_start
from csms.services import Services

VENDOR, MESSAGE = "fairamp", "StartRate"

_TIMEOUT = timedelta(seconds=5)
# A call that is never answered holds up the charger's limits, so one that did not understand is seldom asked again.
_ASK_AGAIN_SECONDS = 24 * 3600
_MAX_AT_ONCE = 200


class StartRate(NamedTuple):
    """The rate at which waiting cars may start in one interval."""

    per_second: float  # for each waiting car
    since: datetime
    seconds: int


class _StartRateReply(BaseModel, strict=True, defer_build=True):
    starts: dict[str, Annotated[float, Field(ge=0)] | None]  # seconds from the count, by EVSE number


class Broadcaster:
    """Gets random start times from the chargers that can draw their own, and draws them for the others."""

    def __init__(self, services: Services) -> None:
        self._services, self._random = services, random.Random()
        self._skip_until: dict[int, float] = {}  # by charger

    async def draw_starts(self, rate: StartRate, waiting: Mapping[int, Mapping[int, int]]) -> dict[int, float]:
        """Return the seconds from the count, for each charging session that starts within the interval.

        `waiting` has, for each charger, its waiting charging sessions by EVSE number.
        """
        starts, chargers = dict[int, float](), iter(waiting.items())

        async def ask_in_turn() -> None:
            for charger_id, sessions in chargers:
                own = await self._ask_charger(charger_id, rate, [*sessions])
                for number, session_id in sessions.items():
                    seconds = own[str(number)] if own else draw_start(self._random, rate.per_second, rate.seconds)
                    if seconds is not None and seconds < rate.seconds:
                        starts[session_id] = seconds

        await asyncio.gather(*(ask_in_turn() for _ in range(min(len(waiting), _MAX_AT_ONCE))))
        return starts

    async def _ask_charger(self, charger_id: int, rate: StartRate, evses: list[int]) -> dict[str, float | None] | None:
        """Send the rate to a charger. Return its own start times, or None if it gives none."""
        clock, until = self._services.clock, rate.since + timedelta(seconds=rate.seconds)
        if clock.monotonic() < self._skip_until.get(charger_id, 0) or clock.now() >= until:
            return None
        data = {"rate": rate.per_second, "seconds": rate.seconds, "until": until.isoformat(), "evses": evses}
        result = await send(self._services, charger_id, TransferData(VENDOR, MESSAGE, json.dumps(data)), _TIMEOUT)
        if result.outcome is CommandOutcome.ACCEPTED and isinstance(reply := result.payload.get("data"), str):
            with contextlib.suppress(ValidationError):
                if (starts := _StartRateReply.model_validate_json(reply).starts).keys() >= {*map(str, evses)}:
                    return starts
        if result.outcome is not CommandOutcome.NOT_SENT:
            self._skip_until[charger_id] = clock.monotonic() + _ASK_AGAIN_SECONDS
        return None
