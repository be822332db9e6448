"""CDRs and tariffs as a partner would send them. They share no code with the server."""

from datetime import datetime, timedelta

START = "2026-03-10T15:00:00Z"  # a Tuesday, at 16:00 in Paris
PARTY = {"country_code": "FR", "party_id": "PAR", "last_updated": "2026-03-01T00:00:00Z"}
CARD = "04AABBCCDD"
PLACE = {
    "id": "L1",
    "name": "Gare",
    "address": "1 Rue Haute",
    "city": "Lille",
    "country": "FRA",
    "evse_uid": "7",
    "evse_id": "FR*PAR*E7",
    "connector_id": "1",
    "connector_standard": "IEC_62196_T2",
    "connector_format": "SOCKET",
    "connector_power_type": "AC_3_PHASE",
    "coordinates": {"latitude": "50.636000", "longitude": "3.070000"},
}


def element(kind, price, step=1, vat=20, **restrictions):
    component = {"type": kind, "price": price, "step_size": step, "vat": vat}
    return {"price_components": [component], "restrictions": restrictions or None}


def tariff(*elements, **fields):
    return PARTY | {"id": "T1", "currency": "EUR", "elements": elements or [element("ENERGY", 0.4)]} | fields


def cdr(name="C1", net=4, gross=4.8, periods=(("TIME", 60, 10),), start=START, **fields):
    """Each period is its kind of time, its minutes and its kWh, and perhaps further dimensions or a `tariff_id`."""
    at, listed = datetime.fromisoformat(start), []
    for kind, minutes, kwh, *more in periods:
        volumes = {kind: round(minutes / 60, 4), "ENERGY": kwh, "tariff_id": "T1"} | dict(*more)
        named = {"start_date_time": at.isoformat(), "tariff_id": volumes.pop("tariff_id")}
        listed.append(named | {"dimensions": [{"type": k, "volume": v} for k, v in volumes.items() if v is not None]})
        at += timedelta(minutes=minutes)
    token = {"country_code": "DE", "party_id": "ALP", "uid": CARD, "type": "RFID", "contract_id": "DE-ALP-C00000001"}
    return {
        **PARTY,
        "id": name,
        "start_date_time": start,
        "end_date_time": at.isoformat(),
        "currency": "EUR",
        "cdr_token": token,
        "auth_method": "WHITELIST",
        "cdr_location": PLACE,
        "tariffs": [tariff()],
        "charging_periods": listed,
        "total_cost": {"excl_vat": net, "incl_vat": gross},
        "total_energy": sum(each[2] or 0 for each in periods),
        "total_time": sum(each[1] for each in periods) / 60,
        **fields,
    }


def credit_of(sent):
    cost = {name: value and -value for name, value in sent["total_cost"].items()}
    return sent | {
        "id": f"{sent['id']}-C",
        "credit": True,
        "credit_reference_id": sent["id"].lower(),
        "total_cost": cost,
    }
