"""Tokens and Locations as a partner would send them. They share no code with the server."""

from tests.support.sample_data.cdrs import PARTY, PLACE

STAMP = {"last_updated": PARTY["last_updated"]}
TAKES_COMMANDS = ["REMOTE_START_STOP_CAPABLE", "RESERVABLE", "UNLOCK_CAPABLE"]


def cdr_token(uid, party="FR*PAR"):
    return {
        "country_code": party[:2],
        "party_id": party[3:],
        "uid": uid,
        "type": "RFID",
        "contract_id": f"FR-PAR-C{uid}",
    }


def token(clock, uid, whitelist="ALWAYS", party="FR*PAR", **fields):
    terms = {"issuer": "Par", "valid": True, "whitelist": whitelist, "last_updated": clock.stamp()}
    return cdr_token(uid, party) | terms | fields


async def push_token(partner, uid, *terms, **fields):
    sent = token(partner.provider.clock, uid, *terms, **fields)
    path = f"{sent['country_code']}/{sent['party_id']}/{uid}"
    # A pull that comes later would remove a token that the list lacks.
    listed, name = partner.lists.get("tokens", ()), ("country_code", "party_id", "uid", "type")
    partner.lists["tokens"] = [*(each for each in listed if any(each[part] != sent[part] for part in name)), sent]
    assert (await partner.call("PUT", "tokens", "RECEIVER", path, sent, params={"type": sent["type"]})).code == 1000
    return sent


def connector(name="1", **fields):
    kind = {"id": name, "standard": "IEC_62196_T2", "format": "SOCKET"}
    return kind | {"power_type": "AC_3_PHASE", "max_voltage": 230, "max_amperage": 16} | STAMP | fields


def evse(uid, evse_id, status="AVAILABLE", **fields):
    return {"uid": uid, "evse_id": evse_id, "status": status, "connectors": [connector()]} | STAMP | fields


def location(location_id, *evses, **fields):
    where = {name: PLACE[name] for name in ("address", "city", "country", "coordinates")}
    return PARTY | where | {"id": location_id, "publish": True, "time_zone": "Europe/Paris", "evses": [*evses]} | fields
