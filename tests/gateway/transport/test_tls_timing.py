"""Bytes that come over TLS before the server is ready for them, or never."""

import asyncio
import base64
import contextlib
import json
import socket
import ssl
from urllib.parse import urlsplit

import pytest

from chargepoint_sim.identity import Identity
from tests.support.clients.wire import open_socket
from tests.support.provider import PASSWORD
from tests.support.waiting import until

pytestmark = pytest.mark.real_date


@pytest.fixture
def settings_of_alpha():
    return {"ocpp_tls_port": 0}


@pytest.fixture
async def context(alpha):
    await alpha.yard()
    return Identity(PASSWORD, [(await alpha.run("ca show"))["certificate"]]).tls()


@pytest.fixture
def dial(alpha, stack):
    """It blocks the loop, so what is sent next is there before the server has accepted the connection."""
    return lambda: stack.enter_context(socket.create_connection(("127.0.0.1", urlsplit(alpha.tls_url).port)))


@pytest.mark.parametrize("newest", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
async def test_a_hello_before_the_accept_and_a_request_with_the_last_of_the_handshake(alpha, context, dial, newest):
    context.maximum_version = newest
    incoming, outgoing, url = ssl.MemoryBIO(), ssl.MemoryBIO(), urlsplit(alpha.tls_url)
    plain, tls = dial(), context.wrap_bio(incoming, outgoing, server_hostname=url.hostname)
    plain.setblocking(False)

    async def exchange(step):
        while True:
            with contextlib.suppress(ssl.SSLWantReadError):
                return step()
            plain.sendall(outgoing.read())
            async with asyncio.timeout(5):
                incoming.write(await asyncio.get_running_loop().sock_recv(plain, 2**16))

    await exchange(tls.do_handshake)
    headers = {
        "Host": url.netloc,
        "Upgrade": "websocket",
        "Connection": "Upgrade",
        "Sec-WebSocket-Version": 13,
        "Sec-WebSocket-Key": base64.b64encode(bytes(16)).decode(),
        "Authorization": "Basic " + base64.b64encode(f"CP0:{PASSWORD}".encode()).decode(),
    }
    lines = [f"GET {url.path}CP0 HTTP/1.1", *(f"{name}: {value}" for name, value in headers.items()), "", ""]
    tls.write("\r\n".join(lines).encode())
    assert (await exchange(tls.read)).startswith(b"HTTP/1.1 101")


async def test_a_handshake_that_stalls_reaches_the_operator(alpha, context, dial):
    dial().sendall(b"\x16\x03\x01")
    await until(
        lambda: alpha.column("charger attempts", "reason"), ["TLS failed: the handshake was not finished in 30 s"]
    )


async def test_nothing_is_lost_over_tls_while_reading_is_paused_for_a_flood(alpha, context):
    async with open_socket(alpha, url=alpha.tls_url + "CP0", ssl=context) as charger:
        for number in range(300):
            await charger.send(json.dumps([2, str(number), "Heartbeat", {}]))
        answered = []
        async with asyncio.timeout(60):
            while len(answered) < 300:
                if (frame := json.loads(await charger.recv()))[0] == 3:
                    answered.append(int(frame[1]))
    assert answered == [*range(300)]
