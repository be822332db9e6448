"""Stores and publishes meter readings, and works out the energy so far of a running charging session."""

from decimal import Decimal

from csms.bus import Topic
from csms.db.pool import Row
from csms.sessions.energy.intervals import intervals_sql, parse_intervals
from csms.sessions.energy.meter_validation import DeliveredEnergy, delivered_energy
from csms.sessions.energy.model import MeterPoint, Reading
from csms.sessions.flags import Flag

# Keyed by charger: an EVSE's number and its latest reading.
MEASURED = Topic[tuple[int, Reading]]("charger.measured")

STORE_READINGS = """
    insert into readings (charger_id, session_id, evse_number, at, digest, energy_wh, power_w,
                          amps_l1, amps_l2, amps_l3, soc_percent, edge, other_samples)
    select * from unnest($1::text::bigint[], $2::text::bigint[], $3::text::int[], $4::text::timestamptz[],
                         $5::text::int[], $6::text::float8[], $7::text::real[], $8::text::real[], $9::text::real[],
                         $10::text::real[], $11::text::real[], $12::text::text[], $13::text::jsonb[])
    on conflict do nothing"""

# The EVSE `e` of the charging session `s`, or all of its charger's if it has none, and the most that they can deliver.
EVSES_SQL = """evses e left join sites site on site.id = s.site_id
               where e.charger_id = s.charger_id and e.id = coalesce(s.evse_id, e.id)"""
MAX_WATTS_SQL = "max(coalesce(e.max_power_w, e.max_amps * 3 * coalesce(site.voltage, 230)))"
RATED_WATTS_SQL = f"(select {MAX_WATTS_SQL} from {EVSES_SQL})"


def _outermost_sql(order: str) -> str:
    return f"""(select at, energy_wh, power_w from readings where session_id = s.id and energy_wh is not null
                order by at {order}, energy_wh {order} limit 3)"""


_HAS_NO_REGISTER = "not exists (select from readings where session_id = s.id and energy_wh > 0)"
# The columns that `so_far` needs of the charging session `s`. Its first and last few readings tell enough.
SO_FAR_SQL = f"""s.started_at, s.meter_start_wh, s.energy_wh,
                 case when s.ended_at is null then {RATED_WATTS_SQL} end as rated_watts,
                 case when s.ended_at is null then array(
                     select (at, energy_wh, power_w) from ({_outermost_sql("asc")} union {_outermost_sql("desc")}) r
                     order by at, energy_wh) end as outermost"""
# And one more, without which a charger that has no register shows 0 until its stop.
INTERVALS_SO_FAR_SQL = f"""case when s.ended_at is null and coalesce(s.meter_start_wh, 0) = 0
                           then {intervals_sql(_HAS_NO_REGISTER)} end as by_interval"""


def energy_so_far(session: Row) -> DeliveredEnergy:
    """Return the energy of a charging session up to now, or its stored energy if it has ended.

    The row needs the columns of `SO_FAR_SQL`.
    """
    if session["energy_wh"] is not None:
        return DeliveredEnergy(session["energy_wh"], set())
    start = MeterPoint(session["started_at"], as_float(session["meter_start_wh"]))
    points = [MeterPoint(*reading) for reading in session["outermost"]]
    energy_wh, flags = delivered_energy(
        start, points, None, session["rated_watts"], parse_intervals(session.get("by_interval"))
    )
    # A start's reading may yet come, and so few readings tell little about the power.
    return DeliveredEnergy(energy_wh, flags - {Flag.START_READING_MISSING, Flag.METER_LOW, Flag.METER_HIGH})


def as_float(register_wh: Decimal | None) -> float | None:
    """Return a stored register as a float, as readings have it."""
    return None if register_wh is None else float(register_wh)
