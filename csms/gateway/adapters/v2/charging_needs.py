"""What a car says through a 2.x charger (ISO 15118): what it needs, and the schedule that it means to follow."""

from datetime import datetime, timedelta

from csms.common.rate_limit import TokenBucket
from csms.gateway.adapters.common.handlers import log_only
from csms.gateway.adapters.station import Station
from csms.gateway.adapters.values import parse_time, read_evse_number
from csms.gateway.rpc.messages import Payload
from csms.power.charging_needs import MAX_NEEDED_WH, MAX_STAY, store_car_need
from csms.power.runtime.ev_schedules import EvSchedule, keeps_within_limit, renegotiate

_AMOUNTS = ("limit", "limit_L2", "limit_L3")


async def charging_needs(station: Station, request: Payload) -> Payload:
    """Handle NotifyEVChargingNeeds.

    If no limit will follow, the car charges under the limits in place. On 2.0.1, only Rejected can say so.
    """
    needs = request["chargingNeeds"]
    status, transfer = "Rejected", needs["requestedEnergyTransfer"]
    if "BPT" not in transfer and "DER" not in transfer:
        evse_number, leaves_at = read_evse_number(request["evseId"]), _departure(station, needs)
        if await store_car_need(station.services, station.id, evse_number, _wanted_wh(needs), leaves_at):
            status = "Accepted"
        elif station.version == "2.1":
            status = "NoChargingProfile"
    return await log_only("charging needs", {"status": status})(station, request)


def _wanted_wh(needs: Payload) -> float | None:
    ac, dc, v2x = (needs.get(f"{kind}ChargingParameters", {}) for kind in ("ac", "dc", "v2x"))
    amounts = [ac.get("energyAmount"), dc.get("energyAmount"), v2x.get("evTargetEnergyRequest")]
    if "evEnergyCapacity" in dc and "stateOfCharge" in dc:
        amounts.append(dc["evEnergyCapacity"] * (dc.get("fullSoC", 100) - dc["stateOfCharge"]) / 100)
    return next((float(wh) for wh in amounts if wh is not None and 0 < wh <= MAX_NEEDED_WH), None)


def _departure(station: Station, needs: Payload) -> datetime | None:
    now, at = station.services.clock.now(), parse_time(needs.get("departureTime", ""))
    at = at and at.replace(tzinfo=at.tzinfo or station.quirks.zones[0])
    return at if at and now < at < now + MAX_STAY else None


async def charging_schedule(station: Station, request: Payload) -> Payload:
    """Handle NotifyEVChargingSchedule. A schedule above our limit is rejected, and the limit is sent again.

    That makes the car plan anew (K15.FR.12 and 13). The schema's description of the status says otherwise, but the test
    cases agree with the requirements.
    """
    services, evse_number = station.services, read_evse_number(request["evseId"])
    schedule = _read_ev_schedule(request["chargingSchedule"], station.stamp(request["timeBase"]).at)
    if await keeps_within_limit(services, station.id, evse_number, station.limits.get(evse_number, {}), schedule):
        return await log_only("car's schedule", {"status": "Accepted"})(station, request)
    # A car may give the same answer every time. Its charger keeps it within the limit anyway.
    bucket = station.renegotiations.setdefault(evse_number, TokenBucket(per_second=1 / 60, burst=3))
    if not bucket.seconds_until_free(services.clock.monotonic()):
        bucket.spend(services.clock.monotonic())
        await renegotiate(services, station.id, evse_number)
    return await log_only("car's schedule rejected", {"status": "Rejected"})(station, request)


def _read_ev_schedule(schedule: Payload, base: datetime) -> list[EvSchedule]:
    def at(seconds: float) -> datetime:
        return base + timedelta(seconds=min(max(seconds, 0), MAX_STAY.total_seconds()))

    periods = sorted(schedule["chargingSchedulePeriod"], key=lambda period: period["startPeriod"])
    starts = [at(period["startPeriod"]) for period in periods]
    last = at(schedule["duration"]) if "duration" in schedule else None
    ends = [min(end, last or end) for end in starts[1:]]
    in_watts = schedule["chargingRateUnit"] == "W"
    schedules = []
    for period, start, end in zip(periods, starts, [*ends, last], strict=False):
        # In watts, 2.1's values for L2 and L3 make the first one that of L1.
        phases = 1 if "limit_L2" in period else max(0, period.get("numberPhases", 0)) or None
        schedules.append(EvSchedule(start, end, max(period.get(name, 0) for name in _AMOUNTS), in_watts, phases))
    return schedules
