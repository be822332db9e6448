"""Meter readings, and the energy that they add up to."""

from datetime import datetime
from typing import Literal, NamedTuple

from csms.bus import Topic


class Reading(NamedTuple):
    at: datetime
    digest: int  # of the samples as they were sent, to recognise a repeat
    energy_wh: float | None  # the register
    power_w: float | None
    amps_l1: float | None
    amps_l2: float | None
    amps_l3: float | None
    soc_percent: float | None
    edge: Literal["begin", "end"] | None
    other_samples: str | None  # JSON: whatever has no field above

    def highest_amps(self) -> float | None:
        if self.amps_l1 is None and self.amps_l2 is None and self.amps_l3 is None:
            return None
        return max(self.amps_l1 or 0, self.amps_l2 or 0, self.amps_l3 or 0)


# Keyed by charger: an EVSE's number and its latest reading.
MEASURED = Topic[tuple[int, Reading]]("charger.measured")

STORE_READINGS = """
    insert into readings (charger_id, session_id, evse_number, at, digest, energy_wh, power_w,
                          amps_l1, amps_l2, amps_l3, soc_percent, edge, other_samples)
    select * from unnest($1::bigint[], $2::bigint[], $3::int[], $4::timestamptz[], $5::int[], $6::float8[], $7::real[],
                         $8::real[], $9::real[], $10::real[], $11::real[], $12::text[], $13::text[]::jsonb[])
    on conflict do nothing"""


def register_sql(which: Literal["first", "last"], edge: Literal["begin", "end"] | None = None) -> str:
    """A subquery for a reading of the energy register in the charging session `s`."""
    order = "asc" if which == "first" else "desc"
    marked = f"and r.edge = '{edge}'" if edge else ""
    return f"""(select round(r.energy_wh::numeric, 3) from readings r
                where r.session_id = s.id and r.energy_wh is not null {marked}
                order by r.at {order}, r.energy_wh {order} limit 1)"""


# What the charging session `s` has delivered so far.
ENERGY_WH_SQL = f"""greatest(0, coalesce(s.meter_stop_wh, {register_sql("last")})
                                - coalesce(s.meter_start_wh, {register_sql("first")}))"""
