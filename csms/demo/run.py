"""Sets the stage for the demo, and clears it whatever happens."""

import asyncio
import contextlib
import json
import shlex
import shutil
import signal
import sys
from pathlib import Path
from urllib.parse import quote, urlencode

from websockets.exceptions import WebSocketException

from csms.common.errors import Failure
from csms.demo import estate, story
from csms.demo.narrator import Narrator
from csms.demo.providers import Provider, running_providers


def run_demo(*, keep: bool, as_json: bool) -> None:
    if not as_json:
        print("Starting two providers, ALPHA and BETA, each with its own PostgreSQL.", flush=True)
    try:
        asyncio.run(_run(keep=keep, as_json=as_json))
    except* (Failure, OSError, WebSocketException) as faults:
        fault: BaseException = faults
        while isinstance(fault, BaseExceptionGroup):
            fault = fault.exceptions[0]
        raise fault if isinstance(fault, Failure) else Failure(f"the demo failed: {fault}") from None


async def _run(*, keep: bool, as_json: bool) -> None:
    show = asyncio.create_task(_show(finished := asyncio.Event(), keep=keep, as_json=as_json))

    def interrupt() -> None:
        if not show.cancelling():  # a second Ctrl-C must not cut the clearing short
            show.cancel()

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, interrupt)
    with contextlib.suppress(asyncio.CancelledError):
        await show
    if not finished.is_set():
        raise Failure("the demo was interrupted")


async def _show(finished: asyncio.Event, *, keep: bool, as_json: bool) -> None:
    async with running_providers("ALPHA", "BETA") as (host, home), contextlib.AsyncExitStack() as stack:
        bays = await story.set_up(host, home)
        for charger in bays.values():
            await stack.enter_async_context(charger.connected())
        narrator = Narrator(host, bays, story.LIMIT_AMPS, quiet=as_json)
        stack.callback(asyncio.create_task(narrator.watch_the_fuse()).cancel)
        invoice = await story.tell(host, home, bays, narrator)
        if narrator.peak_amps > story.LIMIT_AMPS:
            raise Failure(f"the demo failed: the cars drew {narrator.peak_amps:g} A")
        narrator.say(f"\nEvery step happened. The cars never drew more than {narrator.peak_amps:g} A together.")
        finished.set()
        links = None
        if keep:
            narrator.say(f"\nAdding the site {estate.SITE}, with a week of history.")
            await (lively := estate.Estate(host)).open(stack)
            await narrator.until("sharing at the estate", lively.is_shared)
            links = await _links(host, home)
        if as_json:
            kept = {provider.name: str(provider.data_dir) for provider in (host, home)} if keep else None
            summary = {"steps": narrator.steps, "peak_amps": narrator.peak_amps, "invoice": invoice, "data_dirs": kept}
            print(json.dumps(summary | {"links": links}), flush=True)
        if links:
            _invite(narrator, host, home, links)
            await lively.keep_lively()


async def _links(host: Provider, home: Provider) -> dict[str, str]:
    site_page = urlencode({"next": f"/sites/{quote(estate.SITE)}"})
    return {
        "dashboard": f"{(await host.ask('POST /users/admin/link'))['link']}?{site_page}",
        "driver": (await host.ask(f"POST /drivers/{quote(estate.RESIDENT)}/link"))["link"],
        "guest": (await home.ask("POST /drivers/Guest/link"))["link"],
    }


def _invite(narrator: Narrator, host: Provider, home: Provider, links: dict[str, str]) -> None:
    narrator.say("\nBoth providers are still running, and an ambulance calls every few minutes. These open signed in:")
    narrator.say(f"  The dashboard of {host.name}, once:\n    {links['dashboard']}")
    narrator.say(f"  The page of its driver {estate.RESIDENT}:\n    {links['driver']}")
    charger = f"{host.name}*{estate.VISITORS_CHARGER}"
    narrator.say(f"  A driver of {home.name}, whose car waits at the charger {charger}:\n    {links['guest']}")
    narrator.say("In another terminal, try:")
    program = "csms" if shutil.which("csms") else shlex.quote(str(Path(sys.executable).with_name("csms")))
    for provider, words in [(host, "status"), (host, "session list"), (home, "invoice list")]:
        narrator.say(f"  CSMS_DATA_DIR={shlex.quote(str(provider.data_dir))} {program} {words}")
    narrator.say("Press Ctrl-C here to stop them and delete their data.")
