"""The fields for wiring and current limits that sites, circuits, chargers and their imports share."""

import contextlib
import re
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from csms.common.errors import BadValue, Conflict, Invalid
from csms.common.weekly import split_window
from csms.db.pool import Db
from csms.operations.declare import Input
from csms.operations.fields import DecimalComma, LimitAmps, Text
from csms.tabular.numbers import read_number

UNKNOWN_WIRING = "unknown"
NO_LOADS: dict[str, object] = {"reserve_amps": 0, "weekly": []}  # what the fields of `CircuitLoads` become when emptied


def _wiring(text: object) -> object:
    """Normalize a wiring to the form `L2,L3,L1`. A bare digit is refused, since it could be a number of phases."""
    if not isinstance(text, str) or text.strip().lower() in ("", UNKNOWN_WIRING):
        return UNKNOWN_WIRING if isinstance(text, str) else text
    phases = re.findall(r"[123]", text)
    plain = re.fullmatch(r"(L?[123][\s,;/|+-]*){1,3}", text.strip(), re.IGNORECASE)
    if not plain or len(set(phases)) != len(phases) or text.strip() in ("1", "2", "3"):
        raise BadValue("bad-wiring")
    return ",".join(f"L{phase}" for phase in phases)


def wired_phases(wiring: str | None) -> list[int] | None:
    """Return the supply phase on each terminal as numbers, or None if the wiring is unknown."""
    return [int(phase) for phase in re.findall(r"\d", wiring or "")] or None


def _none_or_a_limit(amps: float) -> float:
    if 0 < amps < 6:
        raise BadValue("zero-or-six-amps")
    return amps


def _weekly_limit(text: str) -> str:
    if not text:
        return text
    _, value = split_window(text)
    with contextlib.suppress(ValueError):
        if 0 <= (number := read_number(value.lower().removesuffix("a"))) < 1_000_000:
            return f"{text.partition('=')[0].strip()}={number:f}"
    raise BadValue("weekly-limit-lacks-amps", text=text)


Wiring = Annotated[Text, BeforeValidator(_wiring)]
RatedAmps = Annotated[float, Field(ge=6, le=2000), DecimalComma]
RatedKw = Annotated[float, Field(ge=1, le=5000), DecimalComma]
OptionalAmps = Annotated[float, Field(ge=0, le=2000), DecimalComma, AfterValidator(_none_or_a_limit)]
Control = Literal["current", "on-off", "none"]


class ChargerWiring(Input):
    """How a charger is connected to the supply."""

    wiring: Wiring | None = Field(
        None, description="The supply phase on each terminal: L2,L3,L1, or L3 for a one-phase charger, or unknown."
    )
    shared_cap_amps: OptionalAmps | None = Field(
        None, description="The highest current that all its connectors may draw together. By default, there is none."
    )
    guaranteed_amps: OptionalAmps | None = Field(
        None,
        description="The current always kept free for each connector, so that an ambulance charges with no server.",
    )
    control: Control | None = Field(None, description="Which limits it obeys: a current, only on and off, or none.")


class CircuitLoads(Input):
    """What a circuit must leave free for other loads."""

    reserve_amps: LimitAmps | None = Field(
        None, description="The amps per phase to keep free for the building, if the building has no meter."
    )
    weekly: list[Annotated[Text, AfterValidator(_weekly_limit)]] | None = Field(
        None,
        max_length=50,
        description="Set a lower limit at some times, such as mon-fri 07-17=32.",
    )


async def set_circuit_limits(db: Db, circuit_id: int, limit_amps: float | None, loads: CircuitLoads) -> None:
    """Change a circuit's limit, reserve and weekly limits, and fail if they do not fit together."""
    limits = None if limit_amps is None else [limit_amps] * 3
    weekly = None if loads.weekly is None else [text for text in loads.weekly if text]
    query = """update circuits set limit_amps = coalesce($2, limit_amps), reserve_amps = coalesce($3, reserve_amps),
                                   weekly_limits = coalesce($4, weekly_limits)
               where id = $1 returning limit_amps[1], exists (select from meters where circuit_id = $1)"""
    ((limit, metered),) = await db.fetch(query, circuit_id, limits, loads.reserve_amps, weekly)
    if limit is None and (loads.reserve_amps or weekly):
        raise Invalid("reserve-needs-limit", field="limit_amps")
    if loads.reserve_amps and metered:
        raise Conflict("meter-replaces-reserve", field="reserve_amps")
    if loads.reserve_amps and loads.reserve_amps > limit:
        raise Invalid("reserve-above-limit", amps=limit, field="reserve_amps")
    for text in weekly or []:
        if float(text.partition("=")[2]) > limit:
            raise Invalid("weekly-limit-above-limit", text=text, amps=limit, field="weekly")
