"""OCPP 1.6."""

import asyncio
from typing import Any

from ocpp.v16 import ChargePoint, call, call_result
from ocpp.v16.enums import (
    ChargePointErrorCode,
    ChargePointStatus,
    ChargingProfileStatus,
    ClearChargingProfileStatus,
    Reason,
    RemoteStartStopStatus,
)

from chargepoint_sim.hardware import Transaction
from chargepoint_sim.link import Link, on, verdict
from chargepoint_sim.profiles import Profile


class Link16(Link, ChargePoint):
    async def boot(self) -> tuple[str, int]:
        reply = await self._ask(call.BootNotification(charge_point_vendor="fairamp", charge_point_model="Simulator"))
        return reply.status, reply.interval

    async def heartbeat(self) -> None:
        await self._ask(call.Heartbeat())

    async def report_status(self) -> None:
        hardware = self._hardware
        status = hardware.charging_state if hardware.transaction else "Preparing" if hardware.car else "Available"
        await self._ask(call.StatusNotification(1, ChargePointErrorCode.no_error, ChargePointStatus(status)))

    async def authorize(self, token: str) -> str:
        return str((await self._ask(call.Authorize(token), token)).id_tag_info["status"])

    async def begin(self, transaction: Transaction, remote_start_id: int | None) -> str:
        request = call.StartTransaction(1, transaction.token, transaction.meter_start_wh, self._hardware.timestamp())
        reply = await self._ask(request, transaction.token)
        transaction.id = reply.transaction_id
        return str(reply.id_tag_info["status"])

    async def report_meter(self, transaction: Transaction) -> None:
        samples = [
            {"measurand": measurand, "phase": phase, "value": str(value), "unit": unit}
            for measurand, phase, value, unit in self._hardware.samples()
        ]
        meter_value = {"timestamp": self._hardware.timestamp(), "sampled_value": samples}
        await self._ask(call.MeterValues(1, [meter_value], int(transaction.id or 0)))

    async def end(self, transaction: Transaction, reason: str) -> None:
        meter_stop, at = int(self._hardware.register_wh), self._hardware.timestamp()
        await self._ask(call.StopTransaction(meter_stop, at, int(transaction.id or 0), Reason(reason)))

    @on("SetChargingProfile")
    async def _set_profile(self, connector_id: int, cs_charging_profiles: dict[str, Any]) -> object:
        profile = Profile(cs_charging_profiles["charging_profile_id"], connector_id, cs_charging_profiles)
        await asyncio.sleep(0)  # lets `begin` take its transaction id from a reply that came just before
        return call_result.SetChargingProfile(ChargingProfileStatus(verdict(self._hardware.install(profile))))

    @on("ClearChargingProfile")
    def _clear_profile(self, **wanted: Any) -> object:
        criteria = map(wanted.get, ("id", "connector_id", "charging_profile_purpose", "stack_level"))
        found = self._hardware.profiles.clear(*criteria)
        return call_result.ClearChargingProfile(ClearChargingProfileStatus("Accepted" if found else "Unknown"))

    @on("RemoteStartTransaction")
    def _remote_start(self, id_tag: str, connector_id: int = 1, **_: object) -> object:
        will = connector_id == 1 and self._controls.start_remotely(id_tag, None)
        return call_result.RemoteStartTransaction(RemoteStartStopStatus(verdict(will)))

    @on("RemoteStopTransaction")
    def _remote_stop(self, transaction_id: int) -> object:
        return call_result.RemoteStopTransaction(
            RemoteStartStopStatus(verdict(self._controls.stop_remotely(transaction_id)))
        )
