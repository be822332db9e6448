import hashlib
import io
import random

import pytest

from tests.support.provider import Refused, upload
from tests.support.waiting import until

FIRMWARE = random.Random(1).randbytes(2_500_000)


@pytest.fixture(autouse=True)
async def firmware(alpha):
    await alpha.yard()
    headers = {"Authorization": f"Bearer {alpha.key}"}
    async with alpha.http.put("/api/v1/files?name=fw 2.bin", data=io.BytesIO(FIRMWARE), headers=headers) as response:
        assert (await response.json())["sha256"] == hashlib.sha256(FIRMWARE).hexdigest()


@pytest.mark.parametrize("signed", [{}, {"signing_certificate": upload("PEM"), "signature": "c2ln"}])
async def test_firmware_is_fetched_and_installed(alpha, simulated, version, signed):
    async with simulated(version=version).connected():
        await alpha.tell("update-firmware", file="fw 2.bin", **signed)
        await until(lambda: alpha.column("job list", "progress"), ["Installed"])
        assert await alpha.column("job list", "state") == ["done"]
        assert await alpha.column("charger list", "firmware") == [hashlib.sha256(FIRMWARE).hexdigest()[:12]]


async def test_a_failed_download_fails_its_job(alpha, simulated, version):
    async with simulated(version=version).connected():
        await alpha.tell("update-firmware", url=f"{alpha.api_url}/no-such-file")
        await until(lambda: alpha.column("job list", "state"), ["failed"])


@pytest.mark.parametrize("security", [False, True])
async def test_a_log_is_uploaded(alpha, simulated, version, security):
    async with simulated(version=version).connected():
        await alpha.tell("get-log", security=security)
        await until(lambda: alpha.column("job list", "file"), [2])
    async with alpha.http.get(
        "/api/v1/files/diagnostics.log", headers={"Authorization": f"Bearer {alpha.key}"}
    ) as response:
        assert await response.text() == "CP0 runs 1.0\n"


async def test_a_firmware_address_serves_ranges_is_masked_and_expires(alpha, wire, clock):
    charger = await wire(answer=lambda *_: (3, {}))
    await alpha.tell("update-firmware", file="1")
    url = charger.sent("UpdateFirmware")[0]["location"]
    async with alpha.http.get(url, headers={"Range": "bytes=1048570-2097160"}) as response:
        assert (response.status, await response.read()) == (206, FIRMWARE[1048570:2097161])
    assert url.split("/")[-2] not in str(await alpha.run("charger log", id="CP0"))
    assert [
        (await alpha.http.put(url, data="x")).status,
        (await alpha.http.get(url.replace("/files/", "/files/0"))).status,
    ] == [404, 404]
    with pytest.raises(Refused, match="still using"):
        await alpha.run("file remove", name="1")
    await clock.jump(6 * 3600)
    assert (await alpha.http.get(url)).status == 404
    await until(lambda: alpha.column("job list", "progress"), ["nothing more was heard after: asked"])


async def test_a_log_address_takes_one_file_of_limited_size_under_a_harmless_name(alpha, wire, monkeypatch):
    monkeypatch.setattr("csms.fleet.files.MAX_LOG_BYTES", 1000)
    charger = await wire(answer=lambda *_: (3, {"fileName": "log"}))
    await alpha.tell("get-log")
    url = charger.sent("GetDiagnostics")[0]["location"]
    assert (await alpha.http.get(url)).status == 404
    bodies = ["x" * 100_000, "x" * 1001, "", "the log", "another"]
    assert [(await alpha.http.put(url + "..%2F.my log", data=body)).status for body in bodies] == [
        413,
        422,
        422,
        201,
        404,
    ]
    assert await alpha.column("file list", "name") == ["my_log", "fw 2.bin"]
