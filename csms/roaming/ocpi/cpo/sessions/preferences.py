"""Charging preferences, which become the need that a driver states for one charging session."""

import functools
from datetime import datetime
from typing import NamedTuple

from csms.fleet.topics import CHARGER_CHANGED
from csms.power.charging_needs import MAX_NEEDED_WH, MAX_STAY, NEED_SQL, store_need
from csms.power.policies.registry import FOR_STATED_NEEDS
from csms.roaming.ocpi.cpo.sessions.ids import find_session
from csms.roaming.ocpi.objects.sessions import ChargingPreferences, ChargingPreferencesResponse
from csms.roaming.ocpi.transport.envelope import Status
from csms.roaming.ocpi.transport.server import Interface, OcpiCall, Route, not_found
from csms.services import Services
from csms.sessions.energy.readings import SO_FAR_SQL, energy_so_far


class Stay(NamedTuple):
    """What decides whether a charging session can have what its driver prefers."""

    energy_wh: float  # so far
    rated_watts: float
    plans_by_needs: bool  # its site's policy does
    car_states_energy: bool = False
    car_states_departure: bool = False


def judge(wanted: ChargingPreferences, stay: Stay, now: datetime) -> ChargingPreferencesResponse:
    """Answer a driver's preferences. A guest never waits for a price or the sun, so CHEAP and GREEN are refused."""
    profile, leaves_at, kwh = wanted.profile_type.upper(), wanted.departure_time, wanted.energy_need
    if profile not in ("REGULAR", "FAST"):
        return "PROFILE_TYPE_NOT_SUPPORTED"
    if (leaves_at and not now < leaves_at < now + MAX_STAY) or (kwh and not 0 < kwh * 1000 <= MAX_NEEDED_WH):
        return "NOT_POSSIBLE"
    if kwh and leaves_at:
        most_wh = stay.energy_wh + stay.rated_watts * (leaves_at - now).total_seconds() / 3600
        return "ACCEPTED" if kwh * 1000 <= most_wh else "NOT_POSSIBLE"
    if stay.plans_by_needs and profile == "REGULAR":
        if kwh and not stay.car_states_departure:
            return "DEPARTURE_REQUIRED"
        if leaves_at and not stay.car_states_energy:
            return "ENERGY_NEED_REQUIRED"
    return "ACCEPTED"


def preferences_interface(services: Services) -> Interface:
    """Return the part of the sender interface of Sessions that takes preferences."""
    route = Route("PUT", "/{session_id}/charging_preferences", functools.partial(_put, services))
    return Interface("sessions", "SENDER", [route])


async def _put(services: Services, call: OcpiCall) -> ChargingPreferencesResponse:
    """Take the preferences for a running charging session of the caller's own driver."""
    pool, now = services.pool, services.clock.now()
    if (found := await find_session(pool, call.link, call.sender, call.param("session_id"))) is None:
        raise not_found()
    wanted = await call.body(ChargingPreferences)
    query = f"""select {SO_FAR_SQL}, {NEED_SQL}, s.ended_at, is_controlled(s.charger_id), site.policy
                from sessions s left join sites site on site.id = s.site_id where s.id = $1"""
    (s,) = await pool.fetch(query, found["id"])
    if not s["is_controlled"]:
        raise not_found(Status.INVALID_PARAMETERS)  # as OCPI asks where the EVSE lacks the capability
    if s["ended_at"]:
        return "NOT_POSSIBLE"
    car_states = ((s["car_need"] or {}).get(name) is not None for name in ("energy_wh", "leaves_at"))
    stay = Stay(float(energy_so_far(s).energy_wh), s["rated_watts"], s["policy"] in FOR_STATED_NEEDS, *car_states)
    if (response := judge(wanted, stay, now)) == "ACCEPTED":
        need = float(wanted.energy_need * 1000) if wanted.energy_need else None, wanted.departure_time
        # Such a policy lets a car with time to spare wait, which is not what FAST asks for.
        is_dropped = stay.plans_by_needs and wanted.profile_type.upper() == "FAST"
        await store_need(pool, found["id"], "driver", *((None, None) if is_dropped else need), now)
        services.bus.publish(CHARGER_CHANGED, None, key=found["charger_id"])
    return response
