"""What a policy makes of one car."""

import math
from dataclasses import dataclass

FIRST = -math.inf


@dataclass(slots=True)
class Claim:
    """A car stands at `standing + gain × amps`, and each amp goes to the car that stands lowest."""

    standing: float = 0
    gain: float = 1
    turn: float = 0  # orders the least currents of cars that have the same `start`
    start: float = FIRST  # where it stands while it asks for its least current
    owed_amps: int = 0  # it stands at `start` until it has these
