"""Turning a site and its EVSEs into OCPI's objects. There is no I/O here."""

import functools
import math
from collections.abc import Iterator, Sequence

from babel.core import get_global

from csms.common.weekly import WeeklyWindow
from csms.fleet.it_network import BETWEEN_PHASES, is_it_network
from csms.roaming.ocpi.cpo.locations.stored import UNSTAMPED, EvseFacts, SiteFacts
from csms.roaming.ocpi.objects.locations import Connector, Evse, Hours, Location, RegularHours
from csms.roaming.ocpi.objects.types import BusinessDetails, GeoLocation, OcpiDisplayText, Party

_STATUS = {
    "free": "AVAILABLE",
    "in-use": "CHARGING",
    "plugged-in": "CHARGING",  # which OCPI defines as in use
    "reserved": "RESERVED",
    "out-of-service": "INOPERATIVE",
    "switched-off": "INOPERATIVE",
    "faulted": "OUTOFORDER",
    "never-connected": "PLANNED",
    "offline": "UNKNOWN",
    "unknown": "UNKNOWN",
}
_PLUGS = {
    "type2": ("IEC_62196_T2", "SOCKET"),
    "type2-cable": ("IEC_62196_T2", "CABLE"),
    "type1": ("IEC_62196_T1", "CABLE"),
    "ccs": ("IEC_62196_T2_COMBO", "CABLE"),
    "ccs1": ("IEC_62196_T1_COMBO", "CABLE"),
    "chademo": ("CHADEMO", "CABLE"),
    "nacs": ("TESLA_S", "CABLE"),
    "schuko": ("DOMESTIC_F", "SOCKET"),
    "type-e": ("DOMESTIC_E", "SOCKET"),
    "type-g": ("DOMESTIC_G", "SOCKET"),
    "cee-blue": ("IEC_60309_2_single_16", "SOCKET"),
    "cee-red": ("IEC_60309_2_three_16", "SOCKET"),
}
_DC_PLUGS = {"ccs", "ccs1", "chademo"}
_ONE_PHASE_AMPS = {"type1": 80, "nacs": 80, "schuko": 16, "type-e": 16, "type-g": 13, "cee-blue": 16}  # at most
_USUAL_DC_VOLTS = 500
_FORMER_COUNTRIES = {"BUR", "DDR", "FXX", "TMP", "YMD", "ZAR"}  # Babel leads these to today's countries too
_DAY_MINUTES = 24 * 60


def uid_of(site_id: int, evse_id: int) -> str:
    """Return an EVSE's uid. One that moves gets another, since a uid stays with its Location for ever."""
    return f"{site_id}-{evse_id}"


def location_of(us: Party, site: SiteFacts, evses: Sequence[Evse]) -> Location:
    """Return a site's Location. Only a site that is not public can lack what is filled in here."""
    return Location(
        country_code=us.country_code,
        party_id=us.party_id,
        id=str(site.id),
        publish=site.is_published,
        name=site.name,
        address=site.address or site.name,
        city=site.city or "-",
        postal_code=site.postal_code,
        country=_three_letters().get(site.country or us.country_code, "ZZZ"),
        coordinates=GeoLocation(latitude=f"{site.latitude or 0:.6f}", longitude=f"{site.longitude or 0:.6f}"),
        parking_type=site.parking and site.parking.upper().replace("-", "_"),
        directions=[OcpiDisplayText(language=site.language[:2], text=site.directions)] if site.directions else None,
        operator=BusinessDetails(name=site.operator[:100]),
        owner=BusinessDetails(name=site.owner[:100]) if site.owner else None,
        time_zone=site.timezone,
        opening_times=hours_of(site.opening_times),
        last_updated=UNSTAMPED,
        evses=[*evses],
    )


def evse_of(evse: EvseFacts, tariff_ids: Sequence[str] = ()) -> Evse:
    """Return an EVSE, with its status now."""
    connectors = [_connector(evse, number, plug, tariff_ids) for number, plug in _plugs(evse).items()]
    capabilities = {
        "RFID_READER": True,
        "REMOTE_START_STOP_CAPABLE": True,
        "UNLOCK_CAPABLE": any(each.standard == "IEC_62196_T2" and each.format == "SOCKET" for each in connectors),
        "RESERVABLE": evse.takes_reservations,
        "CHARGING_PREFERENCES_CAPABLE": evse.takes_needs,
    }
    return Evse(
        uid=uid_of(evse.site_id, evse.id),
        evse_id=evse.evse_id,
        status=_STATUS[evse.state],
        capabilities=[name for name, is_true in capabilities.items() if is_true],
        physical_reference=evse.label if evse.label and len(evse.label) <= 16 else None,
        last_updated=UNSTAMPED,
        connectors=connectors,
    )


def removed(evse: Evse) -> Evse:
    """Return an EVSE that is offered no more. Its eMI3 id is free for another."""
    connectors = [each.changed(tariff_ids=[]) for each in evse.connectors]
    return evse.changed(status="REMOVED", evse_id=None, connectors=connectors)


def hours_of(texts: Sequence[str]) -> Hours | None:
    """Return weekly windows as opening hours, or None if there are none."""
    spans: list[list[int]] = []
    for day, start, end in sorted(span for text in texts for span in _within_days(WeeklyWindow.parse(text))):
        if spans and spans[-1][0] == day and start <= spans[-1][2]:
            spans[-1][2] = max(end, spans[-1][2])
        else:
            spans.append([day, start, end])
    if sum(end - start for _, start, end in spans) == 7 * _DAY_MINUTES:
        return Hours(twentyfourseven=True)
    regular = [
        RegularHours(weekday=day + 1, period_begin=_clock(start), period_end=_clock(end))
        for day, start, end in spans
        if _clock(start) < _clock(end)
    ]
    return Hours(twentyfourseven=False, regular_hours=regular) if regular else None


def _within_days(window: WeeklyWindow) -> Iterator[tuple[int, int, int]]:
    for day in window.days:
        if window.start_minute < window.end_minute:
            yield day, window.start_minute, window.end_minute
        else:
            yield day, window.start_minute, _DAY_MINUTES
            yield (day + 1) % 7, 0, window.end_minute


def _clock(minute: int) -> str:
    return "{:02}:{:02}".format(*divmod(min(minute, _DAY_MINUTES - 1), 60))  # OCPI has no 24:00


def _plugs(evse: EvseFacts) -> dict[int, str]:
    """Return the plug of each connector: by the operator's word, or else the charger's, or else the usual one."""
    told = dict(enumerate(evse.plug.split("+"), 1)) if evse.plug else {}
    usual = told.get(1) or ("ccs" if evse.is_dc else "type2")
    numbers = sorted({*evse.connector_numbers, *told} or {1})
    return {number: told.get(number) or evse.reported_plugs.get(str(number)) or usual for number in numbers}


def _connector(evse: EvseFacts, number: int, plug: str, tariff_ids: Sequence[str]) -> Connector:
    standard, cable_or_socket = _PLUGS[plug]
    watts: float | None = None
    if plug in _DC_PLUGS or (evse.is_dc and plug == "nacs"):
        power_type, volts = "DC", float(evse.dc_volts or _USUAL_DC_VOLTS)
        watts = evse.dc_watts or evse.amps * evse.site_volts * evse.phases
        amps = float(math.ceil(watts / volts))
    else:
        phases, volts = 1 if plug in _ONE_PHASE_AMPS else evse.phases, evse.site_volts
        amps = min(evse.amps, 16 if plug == "cee-red" else _ONE_PHASE_AMPS.get(plug, evse.amps))
        if phases < 3 and is_it_network(evse.site_phases, volts):  # a one-phase car lies between two phases there
            phases, volts = 1, volts * BETWEEN_PHASES
        power_type = f"AC_{phases}_PHASE"
    return Connector(
        id=str(number),
        standard=standard,
        format=cable_or_socket,
        power_type=power_type,
        max_voltage=round(volts),
        max_amperage=int(amps),
        max_electric_power=round(watts) if watts else None,
        tariff_ids=[*tariff_ids],
        last_updated=UNSTAMPED,
    )


@functools.cache
def _three_letters() -> dict[str, str]:
    """Return the countries' three-letter codes, by their two-letter ones."""
    aliases = get_global("territory_aliases").items()
    return {
        now[0]: code
        for code, now in aliases
        if len(code) == 3 and code.isalpha() and len(now) == 1 and code not in _FORMER_COUNTRIES
    }
