"""Commands as OCPP 2.x calls."""

import zlib
from datetime import datetime

from csms.fleet.commands import ClearLimits, RemoteStart, RemoteStop, SetLimit
from csms.gateway.adapter import NeutralCommand, Request, profile_fields, profile_id, schedule_fields


def requests(version: str, command: NeutralCommand, now: datetime) -> list[Request]:
    match command:
        case SetLimit():
            profile = {
                "id": profile_id(command),
                **profile_fields(command),
                "chargingSchedule": [{"id": profile_id(command), **schedule_fields(command, now)}],
            }
            if command.transaction_id is not None:
                profile["transactionId"] = command.transaction_id
            return [Request("SetChargingProfile", {"evseId": command.evse_number, "chargingProfile": profile})]
        case ClearLimits():
            # A driver's button can switch on a PriorityCharging profile, which outranks both of ours.
            purposes = ["TxProfile", "TxDefaultProfile", *(["PriorityCharging"] if version == "2.1" else [])]
            criteria = [{"chargingProfileCriteria": {"chargingProfilePurpose": purpose}} for purpose in purposes]
            return [Request("ClearChargingProfile", payload, ("Accepted", "Unknown")) for payload in criteria]
        case RemoteStart():
            start = {
                "evseId": command.evse_number,
                "idToken": {"idToken": command.handle, "type": "Central"},
                "remoteStartId": zlib.crc32(command.handle.encode()) >> 1,
            }
            return [Request("RequestStartTransaction", start)]
        case RemoteStop():
            return [Request("RequestStopTransaction", {"transactionId": command.transaction_id})]
