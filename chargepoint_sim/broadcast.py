"""Picks random start times from a feeder's broadcast rate. docs/reference/ocpp.md describes the message."""

import json
import random
from typing import Any

from chargepoint_sim.profiles import unix_time

MESSAGE = "StartRate"


def draw_starts(data: Any, now: float, chance: random.Random) -> str | None:
    """Return the reply's data, with a start or none for each EVSE. Return None if the rate is stale or unreadable."""
    try:
        message = json.loads(data) if isinstance(data, str) else data
        rate, seconds = float(message["rate"]), float(message["seconds"])
        is_stale, numbers = now >= unix_time(message["until"]), [*map(int, message["evses"])]
    except (ValueError, LookupError, TypeError, OverflowError):
        return None
    if is_stale:
        return None
    waits = {number: chance.expovariate(rate) if rate > 0 else seconds for number in numbers}
    return json.dumps({"starts": {number: wait if wait < seconds else None for number, wait in waits.items()}})
