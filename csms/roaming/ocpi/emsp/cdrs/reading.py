"""Reading a partner's CDR. One that is refused is never billed, so only what a bill rests on must be right. No I/O."""

import json
from datetime import UTC, datetime
from typing import Any

from pydantic import ValidationError

from csms.common.values import load_object
from csms.roaming.ocpi.objects.cdrs import Cdr, CdrLocation
from csms.roaming.ocpi.objects.types import Party

_NEVER = datetime(1970, 1, 1, tzinfo=UTC)
_PLACE = {name: "" for name, field in CdrLocation.model_fields.items() if field.is_required()} | {
    "id": "-",
    "connector_id": "-",
    "coordinates": {"latitude": "", "longitude": ""},
}
# Without a total, the time in the periods is still bound by the start and the end.
_STAND_INS = {"last_updated": _NEVER, "auth_method": "WHITELIST", "total_time": 10**6}
# A CDR is refused for a fault in one of these, or in what they hold.
_NEEDED = {"country_code", "party_id", "id", "start_date_time", "end_date_time", "currency", "total_cost"}
_NEEDED |= {"cdr_token", "total_energy", "credit", "credit_reference_id", "charging_periods"}


def read_cdr(sent: Any, us: Party) -> Cdr:
    """Return a CDR, with stand-ins for other fields that are missing or wrong. Raises ValueError.

    No stand-in lets a price pass: without its tariffs, for example, a CDR is priced by the published ones, or held.
    """
    given = _without_empty(load_object(json.dumps(sent).encode()))
    owner = {name: given.get(name) for name in ("country_code", "party_id")} | {"last_updated": _NEVER}
    if isinstance(given.get("tariffs"), list):
        given["tariffs"] = [each | owner if isinstance(each, dict) else each for each in given["tariffs"]]
    if isinstance(token := given.get("cdr_token"), dict):  # before 2.2.1, it named no party
        given["cdr_token"] = us._asdict() | {"type": "RFID"} | token | {"contract_id": "-"}
    if isinstance(signed := given.get("signed_data"), dict) and isinstance(signed.get("signed_values"), list):
        values = [{"nature": "", "plain_data": ""} | each for each in signed["signed_values"] if isinstance(each, dict)]
        given["signed_data"] = {"encoding_method": "", "public_key": signed.get("public_key"), "signed_values": values}
    place = given.get("cdr_location")
    given["cdr_location"] = _PLACE | (place if isinstance(place, dict) else {})
    try:
        return Cdr.model_validate(_STAND_INS | given)
    except ValidationError as error:
        for fault in error.errors():
            name, *inner = map(str, fault["loc"])
            if name == "cdr_location":
                given[name][inner[0]] = _PLACE.get(inner[0])
            elif name == "charging_periods" and (inner or fault["type"] != "too_long"):  # it is priced by its totals
                given[name] = [{"start_date_time": given.get("start_date_time"), "dimensions": []}]
            elif name not in _NEEDED:
                given.pop(name, None)
    return Cdr.model_validate(_STAND_INS | given)


def _without_empty(value: Any) -> Any:
    """Return a copy of JSON without the fields that are null or an empty text."""
    if isinstance(value, dict):
        return {name: _without_empty(inner) for name, inner in value.items() if inner not in (None, "")}
    return [*map(_without_empty, value)] if isinstance(value, list) else value
