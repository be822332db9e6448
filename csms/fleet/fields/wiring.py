"""What an electrician says of circuits and chargers. Sites, circuits, chargers and their imports share these."""

import contextlib
import re
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from csms.common.errors import Conflict, Invalid
from csms.common.weekly import split_window
from csms.db.pool import Db
from csms.operations.declare import Input
from csms.operations.fields import DecimalComma, LimitAmps, Text
from csms.tabular.numbers import read_number

UNKNOWN_WIRING = "unknown"


def _wiring(text: object) -> object:
    """To `L2,L3,L1`. A bare 1 or 3 is refused, since it could be a count."""
    if not isinstance(text, str) or text.strip().lower() in ("", UNKNOWN_WIRING):
        return UNKNOWN_WIRING if isinstance(text, str) else text
    phases = re.findall(r"[123]", text)
    plain = re.fullmatch(r"(L?[123][\s,;/|+-]*){1,3}", text.strip(), re.IGNORECASE)
    if not plain or len(set(phases)) != len(phases) or text.strip() in ("1", "2", "3"):
        raise ValueError("name the supply's phase on each terminal, as L2,L3,L1; or as L3 for a one-phase charger")
    return ",".join(f"L{phase}" for phase in phases)


def wired_phases(wiring: str | None) -> list[int] | None:
    return [int(phase) for phase in re.findall(r"\d", wiring or "")] or None


def _none_or_a_limit(amps: float) -> float:
    if 0 < amps < 6:
        raise ValueError("give 0 for none, or at least 6 A")
    return amps


def _weekly_limit(text: str) -> str:
    if not text:
        return text
    amps = split_window(text)[1].lower().removesuffix("a")
    with contextlib.suppress(ValueError):
        if 0 <= (number := read_number(amps)) < 1_000_000:
            return f"{text.partition('=')[0].strip()}={number:f}"
    raise ValueError(f"{text!r} must end in amps, as in 'mon-fri 07:00-17:00=32'")


Wiring = Annotated[Text, BeforeValidator(_wiring)]
OptionalAmps = Annotated[float, Field(ge=0, le=2000), DecimalComma, AfterValidator(_none_or_a_limit)]
Control = Literal["current", "on-off", "none"]


class ChargerWiring(Input):
    wiring: Wiring | None = Field(
        None, description="The supply's phase on each terminal, as L2,L3,L1, or L3 for one phase; or unknown."
    )
    shared_cap_amps: OptionalAmps | None = Field(
        None, description="What all its connectors may draw together; 0 for no cap."
    )
    guaranteed_amps: OptionalAmps | None = Field(
        None, description="Always held for each connector, so that an ambulance charges with no server."
    )
    control: Control | None = Field(None, description="What it obeys: a current, only on and off, or nothing.")


class CircuitLoads(Input):
    reserve_amps: LimitAmps | None = Field(None, description="Kept for the building, per phase, where it has no meter.")
    weekly: list[Annotated[Text, AfterValidator(_weekly_limit)]] | None = Field(
        None,
        max_length=50,
        description="A lower limit at some times, such as 'mon-fri 07-17=32'. May be repeated; '' for none.",
    )


async def set_circuit_limits(db: Db, circuit_id: int, limit_amps: float | None, loads: CircuitLoads) -> None:
    (circuit,) = await db.fetch(
        """update circuits set limit_amps = coalesce($2, limit_amps), reserve_amps = coalesce($3, reserve_amps),
                               weekly_limits = coalesce($4, weekly_limits)
           where id = $1 returning limit_amps[1], exists (select from meters where circuit_id = $1)""",
        circuit_id,
        None if limit_amps is None else [limit_amps] * 3,
        loads.reserve_amps,
        None if loads.weekly is None else [text for text in loads.weekly if text],
    )
    limit, metered = circuit
    if limit is None and (loads.reserve_amps or any(loads.weekly or [])):
        raise Invalid("is needed for a reserve or a weekly limit", field="limit_amps")
    if loads.reserve_amps and metered:
        raise Conflict("the circuit has a meter, which takes the place of a reserve; see csms meter list")
    if loads.reserve_amps and loads.reserve_amps > limit:
        raise Invalid(f"is more than the limit of {limit:g} A", field="reserve_amps")
    for text in filter(None, loads.weekly or []):
        if float(text.partition("=")[2]) > limit:
            raise Invalid(f"{text!r} is above the limit of {limit:g} A, which always holds", field="weekly")
