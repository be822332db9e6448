"""Loads how a charging session went over time, for a tariff that depends on more than its energy."""

import itertools
from decimal import Decimal

from csms.db.pool import Db, Row
from csms.sessions.charging_states import Span, state_spans
from csms.sessions.cost.periods import ChargingContext, Segment, UsageSample, split_at_readings
from csms.sessions.energy import intervals
from csms.sessions.energy.model import COARSEST_STEP_WH, DEFAULT_VOLTS
from csms.sessions.energy.readings import RATED_WATTS_SQL, energy_so_far
from csms.tariffs.pricing.usage import WH, micros

_LIKELY_LOSS = Decimal("0.1")  # a cable's loss, or rounding, explains a difference up to this share
# Seconds to add to the charger's times. If a person has moved `s` to the other likely time, its readings go along.
_SHIFT = """s.clock_shift_seconds + case when abs(extract(epoch from s.corrected_start - s.other_likely_start))
                                              < abs(s.clock_doubt_seconds) / 2 then s.clock_doubt_seconds else 0 end"""
# Whether the reading `r` is used. For a clock that is ahead we store the time of receipt, which is wrong after a queue.
_USABLE = """s.corrected_wh is null and (s.start_ahead_seconds = 0 or not exists (
                 select from unnest(s.out_of_reach) span
                 where r.at between lower(span) and upper(span) + interval '2 minutes'))"""


async def load_histories(db: Db, session_ids: list[int]) -> dict[int, Row]:
    """Return the readings, statuses, pauses and hourly prices of each charging session, by its id."""
    if not session_ids:
        return {}
    query = f"""
        select s.id, coalesce(site.timezone, provider_zone()) as timezone, site.voltage, last.at as last_at,
               s.states, s.stop_reason, shift_seconds, s.clock_doubt_seconds, {RATED_WATTS_SQL} as rated_watts,
               s.corrected_start is not null and s.corrected_end is not null as has_corrected_times,
               (select signed_wh / nullif(unsigned_wh, 0) from session_signatures
                where session_id = s.id and signed_wh = s.energy_wh) as signed_ratio,
               array(select (started_at, ended_at) from pauses where session_id = s.id order by started_at) pauses,
               array(select (lower(span), upper(span)) from unnest(s.out_of_reach + tstzmultirange(
                         tstzrange(s.started_at, greatest(s.started_at, s.received_at)))) span
                     where exists (select from managed_sites where id = s.site_id) order by span) as unseen,
               array(select (at + shift, energy_wh, power_w, amps_l1, amps_l2, amps_l3) from readings r
                     where session_id = s.id and energy_wh is not null and {_USABLE}
                     order by at, energy_wh) as readings,
               {intervals.intervals_sql(_USABLE, "shift_seconds")} as intervals,
               array(select (starts_at, ends_at, per_kwh) from hourly_prices
                     where tariff_id = v.tariff_id and v.ocpi ? 'hourly_prices'
                       and starts_at between s.started_at - interval '1 hour' and greatest(last.at, s.started_at)
                     order by starts_at) as hourly
        from sessions s join tariff_versions v on v.id = s.tariff_version_id
        left join sites site on site.id = s.site_id, lateral (
            select coalesce(s.ended_at, (select max(at) from readings where session_id = s.id), s.started_at)
        ) last (at), lateral (select {_SHIFT}) clock (shift_seconds), make_interval(secs => shift_seconds) shift
        where s.id = any($1)"""
    rows = await db.fetch(query, session_ids)
    return {row["id"]: row for row in rows}


def read_history(session: Row, history: Row) -> tuple[list[Segment], ChargingContext]:
    """Return what the car did from each reading to the next, and what else is known of that time."""
    span, samples = (micros(session["started_at"]), micros(history["last_at"])), _samples(session, history)
    context = _context(session, history, span, [sample.at for sample in samples])
    first = None if session["meter_start_wh"] is None else int(session["meter_start_wh"] * WH)
    energy = int(energy_so_far(session).energy_wh * WH)
    if history["signed_ratio"] and (before_stop := [sample for sample in samples if sample.at < span[1]]):
        scale = _scale_to_signed(before_stop, energy, history["signed_ratio"])
        samples = [sample._replace(energy=round(sample.energy * scale)) for sample in samples]
        first = first and round(first * scale)
    return split_at_readings(span, energy, first, samples, context), context


def _scale_to_signed(samples: list[UsageSample], signed: int, ratio: Decimal) -> Decimal:
    """Return the factor by which plain readings show when a signed energy was drawn.

    `ratio` is that energy over the plain one. Where it is far from 1, the readings may be right and only an end wrong.
    """
    if abs(ratio - 1) <= _LIKELY_LOSS or abs(signed - signed / ratio) < COARSEST_STEP_WH * WH:
        return ratio
    rise = samples[-1].energy - samples[0].energy
    return max((scale for scale in (Decimal(1), ratio) if rise * scale <= signed * (1 + _LIKELY_LOSS)), default=ratio)


def _samples(session: Row, history: Row) -> list[UsageSample]:
    """Return the register at each reading, or where there is none the running sum of the intervals."""
    samples = [
        UsageSample(micros(at), round(wh * WH), watts and watts / 1000, sum(filter(None, amps)))
        for at, wh, watts, *amps in history["readings"]
    ]
    if any(sample.energy for sample in samples):
        return samples
    series = intervals.series(session["started_at"], intervals.parse_intervals(history["intervals"]))
    sums = itertools.accumulate(each.wh for each in series)
    return [UsageSample(micros(each.at), round(wh * WH)) for each, wh in zip(series, sums, strict=True)] or samples


def _context(session: Row, history: Row, span: Span, read_at: list[int]) -> ChargingContext:
    reported = state_spans(history["states"], span, read_at, history["stop_reason"], history["shift_seconds"])
    return ChargingContext(
        pauses=[(micros(began), micros(ended or history["last_at"])) for began, ended in history["pauses"]],
        withheld=reported.withheld,
        idle=reported.idle if session["corrected_wh"] is None else (),
        unseen=sorted([*((micros(began), micros(ended)) for began, ended in history["unseen"]), *reported.off]),
        volts=history["voltage"] or DEFAULT_VOLTS,
        rated_kw=history["rated_watts"] / 1000,
    )
