"""Why a car has its present limit, in words for the operator."""

import math

from csms.power.held import Moment
from csms.power.outlet import Outlet


def reason_for(outlet: Outlet, now: Moment, *, emergency_on_site: bool) -> str:
    facts = outlet.facts
    if not facts.online:
        return "the charger is offline"
    if outlet.overdraw(now):
        return "the charger draws more than its limit"
    if not outlet.steerable(now):
        return "the charger refuses limits or does not answer"
    if facts.session is None:
        return "no car"
    if not facts.session.allowed:
        return "no accepted token"
    if facts.session.level:
        return f"emergency level {facts.session.level}"
    if outlet.share >= math.floor(facts.max_amps):
        return "the charger's rating"
    if emergency_on_site:
        return "gives way to an emergency vehicle"
    return "its share" if outlet.share else "waits for its turn"
