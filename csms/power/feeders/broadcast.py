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
from csms.power.feeders.model import draw
from csms.services import Services

VENDOR, MESSAGE = "fairamp", "StartRate"

_ANSWER_WITHIN = timedelta(seconds=5)
# A call that is never answered holds up the charger's limits, so one that did not understand is seldom asked again.
_ASK_AGAIN_SECONDS = 24 * 3600
_MAX_AT_ONCE = 200


class Rate(NamedTuple):
    per_second: float  # for each waiting car
    since: datetime
    seconds: int


class _Reply(BaseModel, strict=True, defer_build=True):
    starts: dict[str, Annotated[float, Field(ge=0)] | None]  # seconds from the count, by EVSE number


class Broadcaster:
    def __init__(self, services: Services) -> None:
        self._services, self._chance = services, random.Random()
        self._deaf_until: dict[int, float] = {}  # by charger

    async def starts(self, rate: Rate, waiting: Mapping[int, Mapping[int, int]]) -> dict[int, float]:
        """The seconds from the count, for each charging session that starts within the interval."""
        starts, chargers = dict[int, float](), iter(waiting.items())

        async def ask_in_turn() -> None:
            for charger_id, sessions in chargers:
                own = await self._own_draws(charger_id, rate, [*sessions])
                for number, session_id in sessions.items():
                    seconds = draw(self._chance, rate.per_second, rate.seconds) if own is None else own[str(number)]
                    if seconds is not None and seconds < rate.seconds:
                        starts[session_id] = seconds

        await asyncio.gather(*(ask_in_turn() for _ in range(min(len(waiting), _MAX_AT_ONCE))))
        return starts

    async def _own_draws(self, charger_id: int, rate: Rate, evses: list[int]) -> dict[str, float | None] | None:
        clock, until = self._services.clock, rate.since + timedelta(seconds=rate.seconds)
        if clock.monotonic() < self._deaf_until.get(charger_id, 0) or clock.now() >= until:
            return None
        data = {"rate": rate.per_second, "seconds": rate.seconds, "until": until.isoformat(), "evses": evses}
        answer = await send(self._services, charger_id, TransferData(VENDOR, MESSAGE, json.dumps(data)), _ANSWER_WITHIN)
        if answer.outcome is CommandOutcome.ACCEPTED and isinstance(reply := answer.payload.get("data"), str):
            with contextlib.suppress(ValidationError):
                if (starts := _Reply.model_validate_json(reply).starts).keys() >= {*map(str, evses)}:
                    return starts
        if answer.outcome is not CommandOutcome.NOT_SENT:
            self._deaf_until[charger_id] = clock.monotonic() + _ASK_AGAIN_SECONDS
        return None
