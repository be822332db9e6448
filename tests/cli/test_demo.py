"""The whole demo runs in CI, from a wheel. This is about how it ends, and about `--keep`."""

import asyncio
import json
import signal
import subprocess

import aiohttp
import pytest

from tests.support.processes import BIN, csms, environment, one_line, processes_using


@pytest.mark.slow
def test_an_interrupted_demo_fails_and_leaves_nothing_behind(folder):
    variables = environment(TMPDIR=folder, CSMS_DATABASE_URL="the user's own, which the demo must not touch")
    with subprocess.Popen(
        [BIN / "csms", "demo"], env=variables, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as demo:
        assert any("Two residents" in line for line in demo.stdout), demo.stderr.read()
        assert processes_using(folder)
        demo.send_signal(signal.SIGINT)
        assert (demo.wait(), demo.stderr.read()) == (1, "csms: the demo was interrupted\n")
    assert (processes_using(folder), [*folder.iterdir()]) == ([], [])


@pytest.mark.slow
def test_a_provider_that_cannot_start_says_why(folder):
    assert "does not hold initdb" in one_line(csms("demo", "--json", TMPDIR=folder, CSMS_POSTGRES_BIN=folder), 1)


@pytest.mark.slow
@pytest.mark.timeout(300)
async def test_a_kept_demo_opens_three_pages_signed_in_and_ends_cleanly(folder):
    async def opened(link):
        jar = aiohttp.CookieJar(unsafe=True)  # it takes cookies from an IP address
        async with aiohttp.ClientSession(cookie_jar=jar) as browser, browser.get(link) as response:
            assert response.status == 200
            return await response.text()

    demo = await asyncio.create_subprocess_exec(
        *(BIN / "csms", "demo", "--keep", "--json"), env=environment(TMPDIR=folder), stdout=-1, stderr=-1
    )
    try:
        summary = await demo.stdout.readline()
        assert summary, await demo.stderr.read()
        links, data_dirs = (json.loads(summary)[name] for name in ("links", "data_dirs"))
        site = await opened(links["dashboard"])
        assert all(name in site for name in ("Harbour Court", "Garage", "Flat 12", "Sign out"))
        assert "Stop charging" in await opened(links["driver"])
        assert "Nothing is charging" in await opened(links["guest"])
        quote = csms("roam", "quote", "ALPHA*Y3", "--token", "GUEST", CSMS_DATA_DIR=data_dirs["BETA"])
        assert "0.30 EUR a kWh" in quote.stdout
    finally:
        if demo.returncode is None:
            demo.send_signal(signal.SIGINT)
        ending = await demo.wait(), await demo.stderr.read()
    assert ending == (0, b"")
    assert (processes_using(folder), [*folder.iterdir()]) == ([], [])
