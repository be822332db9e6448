"""The files in deploy/, each through its own program."""

import asyncio
import io
import json
import re
import shutil
import socket
import ssl
import subprocess
from pathlib import Path
from urllib.parse import quote

import aiohttp
import pytest
import websockets
from cryptography import x509
from cryptography.hazmat.primitives import hashes

from csms.fleet.security.ca import as_pem, key_as_pem, load_authority, new_curve_key
from tests.support.clients.wire import open_socket
from tests.support.processes import BIN
from tests.support.waiting import until

pytestmark = [pytest.mark.slow, pytest.mark.real_time]

DEPLOY = Path(__file__).parents[2] / "deploy"


def program(name):
    return shutil.which(name) or shutil.which(name, path="/usr/sbin") or pytest.skip(f"{name} is not installed")


def test_systemd_finds_no_fault_in_the_units(tmp_path):
    for unit in DEPLOY.glob("fairamp*"):
        (tmp_path / unit.name).write_text(unit.read_text().replace("/opt/fairamp/bin", str(BIN)))
    done = subprocess.run([program("systemd-analyze"), "verify", *tmp_path.iterdir()], capture_output=True, text=True)
    assert (done.returncode, [line for line in done.stderr.splitlines() if "fairamp" in line]) == (0, [])


def test_compose_reads_its_file_and_publishes_only_on_loopback():
    command = [program("docker-compose"), "--file", DEPLOY / "compose.yaml", "config", "--format", "json"]
    service = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["services"]["csms"]
    assert [port["host_ip"] for port in service["ports"]] == ["127.0.0.1"] * 2
    assert Path(service["build"]["context"], service["build"]["dockerfile"]).is_file()


@pytest.fixture
def settings_of_alpha():
    return {"trusted_proxy": "127.0.0.1"}


@pytest.fixture
async def nginx(alpha, tmp_path):
    """Its two ports, with client certificates switched on."""
    binary, authority, key = (
        program("nginx"),
        await load_authority(alpha.db, "ALPHA", alpha.clock.now()),
        new_curve_key(),
    )
    (tmp_path / "fullchain.pem").write_text(as_pem(authority.certify_server(["127.0.0.1"], key, alpha.clock.now())))
    (tmp_path / "privkey.pem").write_text(key_as_pem(key))
    (tmp_path / "fairamp-ca.pem").write_text(as_pem(authority.certificate))
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        ports = one.getsockname()[1], other.getsockname()[1]
    text = re.sub(r"/etc/letsencrypt/live/[^/]*|/etc/nginx", str(tmp_path), (DEPLOY / "nginx.conf").read_text())
    for old, new in {
        "listen 443": f"listen 127.0.0.1:{ports[0]}",
        "listen 9443": f"listen 127.0.0.1:{ports[1]}",
        "http://127.0.0.1:8080": alpha.api_url,
        "http://127.0.0.1:9000": f"http://{alpha.ocpp_url.split('/')[2]}",
        "#ssl_": "ssl_",
    }.items():
        assert old in text
        text = text.replace(old, new)
    folders = "".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (tmp_path / "nginx.conf").write_text(
        f"daemon off; master_process off; pid pid; events {{}} http {{{folders}\n{text}}}"
    )
    process = await asyncio.create_subprocess_exec(binary, "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr")
    try:
        await until((tmp_path / "pid").exists)
        yield ports
    finally:
        process.terminate()
        await process.wait()


async def test_chargers_and_the_api_work_through_nginx(alpha, nginx, tmp_path):
    def tls():
        return ssl.create_default_context(cafile=tmp_path / "fairamp-ca.pem")

    async def heartbeat(charger, context, **more):
        async with open_socket(
            alpha, charger, url=f"wss://127.0.0.1:{nginx[1]}/ocpp/{charger}", ssl=context, **more
        ) as line:
            await line.send('[2, "a", "Heartbeat", {}]')
            while (frame := json.loads(await line.recv()))[0] == 2:
                pass
            return frame[0]

    await alpha.yard()
    await alpha.run("charger set", id="CP0", security_profile=2)
    assert await heartbeat("CP0", tls()) == 3

    await alpha.run("charger add", id="CP3", security_profile=3)
    key, name = new_curve_key(), x509.Name.from_rfc4514_string("CN=S3")
    request = x509.CertificateSigningRequestBuilder().subject_name(name).sign(key, hashes.SHA256())
    authority = await load_authority(alpha.db, "ALPHA", alpha.clock.now())
    certificate = authority.certify_charger(as_pem(request), None, alpha.clock.now())
    await alpha.run("charger set", id="CP3", serial_number="S3")
    await alpha.db.execute(
        "insert into certificates values ($1, 2, $2)",
        certificate.fingerprint(hashes.SHA256()),
        certificate.not_valid_after_utc,
    )
    (tmp_path / "client.pem").write_text(as_pem(certificate) + key_as_pem(key))
    (with_certificate := tls()).load_cert_chain(tmp_path / "client.pem")
    assert await heartbeat("CP3", with_certificate, password=None) == 3
    claimed = {"X-Client-Verify": "SUCCESS", "X-Client-Cert": quote(as_pem(certificate))}
    with pytest.raises(websockets.InvalidStatus, match=r"40[13]"):
        await heartbeat("CP3", tls(), password=None, headers=claimed)

    async with aiohttp.ClientSession(
        f"https://127.0.0.1:{nginx[0]}",
        connector=aiohttp.TCPConnector(ssl=tls()),
        headers={"Authorization": f"Bearer {alpha.key}"},
    ) as http:
        assert (await http.get("/readyz")).status == 200
        upload = await http.put("/api/v1/files?name=firmware.bin", data=io.BytesIO(bytes(2_000_000)))
        assert (await upload.json())["bytes"] == 2_000_000
        assert "__Host-" in (await http.get("/")).headers["Set-Cookie"]
