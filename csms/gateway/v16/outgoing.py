"""Commands as OCPP 1.6 calls."""

from datetime import datetime

from csms.fleet.commands import ClearLimits, RemoteStart, RemoteStop, SetLimit
from csms.gateway.adapter import NeutralCommand, Request, profile_fields, profile_id, schedule_fields


def requests(command: NeutralCommand, now: datetime) -> list[Request]:
    match command:
        case SetLimit():
            profile = {
                "chargingProfileId": profile_id(command),
                **profile_fields(command),
                "chargingSchedule": schedule_fields(command, now),
            }
            if command.transaction_id is not None:
                profile["transactionId"] = int(command.transaction_id)
            return [Request("SetChargingProfile", {"connectorId": command.evse_number, "csChargingProfiles": profile})]
        case ClearLimits():
            return [
                Request("ClearChargingProfile", {"chargingProfilePurpose": purpose}, ("Accepted", "Unknown"))
                for purpose in ("TxProfile", "TxDefaultProfile")
            ]
        case RemoteStart():
            return [Request("RemoteStartTransaction", {"connectorId": command.evse_number, "idTag": command.handle})]
        case RemoteStop():
            return [Request("RemoteStopTransaction", {"transactionId": int(command.transaction_id)})]
