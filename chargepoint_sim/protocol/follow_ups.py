"""The work that a charger does after it has answered a call: triggered messages, firmware updates and log uploads."""

import hashlib

import aiohttp

from chargepoint_sim.protocol.client import ChargerControls, OcppClient
from chargepoint_sim.protocol.common_commands import LOG_NAME
from chargepoint_sim.protocol.uplink import Uplink


class FollowUps:
    """Carries out the `FollowUpActions` of a charger."""

    def __init__(self, charger: ChargerControls, uplink: Uplink) -> None:
        self._charger, self._uplink = charger, uplink

    async def trigger(self, message: str, number: int | None) -> None:
        await self._uplink.ask(lambda client: self._send(client, message, number))

    async def _send(self, client: OcppClient, message: str, number: int | None) -> None:
        match message:
            case "BootNotification":
                await client.boot()
            case "Heartbeat":
                await client.heartbeat()
            case "FirmwareStatusNotification":
                await client.report_firmware("Idle", None)
            case "DiagnosticsStatusNotification" | "LogStatusNotification":
                await client.report_log("Idle", None)
            case "SignChargePointCertificate" | "SignChargingStationCertificate":
                await client.request_certificate(self._charger.identity.signing_request(self._charger.id[:25]))
            case "StatusNotification":
                for connector in self._charger.hardware.select(number):
                    await client.report_status(connector)
            case _:
                for connector in self._charger.hardware.select(number):
                    await (
                        self._charger.report(connector.number)
                        if connector.transaction
                        else client.report_meter(connector)
                    )

    async def update_firmware(self, url: str, request_id: int | None) -> None:
        """Download and install firmware. The new version is the start of the file's SHA-256."""

        async def report(status: str) -> None:
            await self._uplink.online.wait()
            await self._uplink.ask(lambda client: client.report_firmware(status, request_id))

        await report("Downloading")
        digest = hashlib.sha256()
        try:
            async with aiohttp.request("GET", url, raise_for_status=True, ssl=self._charger.identity.tls()) as response:
                async for part in response.content.iter_any():
                    digest.update(part)
        except (aiohttp.ClientError, OSError):
            await report("DownloadFailed")
            return
        await report("Downloaded")
        await report("Installing")
        self._charger.hardware.firmware = digest.hexdigest()[:12]
        await self._charger.reboot(when_idle=True)
        await report("Installed")

    async def upload_log(self, url: str, request_id: int | None) -> None:
        await self._uplink.ask(lambda client: client.report_log("Uploading", request_id))
        charger, form = self._charger, aiohttp.FormData()
        form.add_field("uploadfile", f"{charger.id} runs {charger.hardware.firmware}\n".encode(), filename=LOG_NAME)
        try:
            async with aiohttp.request("POST", url, data=form, raise_for_status=True, ssl=charger.identity.tls()):
                status = "Uploaded"
        except (aiohttp.ClientError, OSError):
            status = "UploadFailure"
        await self._uplink.ask(lambda client: client.report_log(status, request_id))
