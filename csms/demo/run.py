"""Starts the demo, and stops its servers and chargers however it ends."""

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
    """Run the demo. With `keep`, leave it running until Ctrl-C. A step that does not happen raises a `Failure`."""
    if not as_json:
        print("Starting two providers, ALPHA and BETA, each with its own PostgreSQL.", flush=True)
    try:
        asyncio.run(_run_until_interrupted(keep=keep, as_json=as_json))
    except* (Failure, OSError, WebSocketException) as errors:
        error: BaseException = errors
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        raise error if isinstance(error, Failure) else Failure("demo-failed", reason=error) from None


async def _run_until_interrupted(*, keep: bool, as_json: bool) -> None:
    task = asyncio.create_task(_run(finished := asyncio.Event(), keep=keep, as_json=as_json))

    def interrupt() -> None:
        if not task.cancelling():  # a second Ctrl-C must not interrupt the cleanup
            task.cancel()

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, interrupt)
    with contextlib.suppress(asyncio.CancelledError):
        await task
    if not finished.is_set():
        raise Failure("demo-interrupted")


async def _run(finished: asyncio.Event, *, keep: bool, as_json: bool) -> None:
    """Run the story, and set `finished` when all its steps have happened. With `keep`, go on to the estate."""
    async with running_providers("ALPHA", "BETA") as (host, home), contextlib.AsyncExitStack() as stack:
        chargers = await story.set_up(host, home)
        for charger in chargers.values():
            await stack.enter_async_context(charger.connected())
        narrator = Narrator(host, chargers, story.LIMIT_AMPS, quiet=as_json)
        stack.callback(asyncio.create_task(narrator.track_peak()).cancel)
        invoice = await story.run(host, home, chargers, narrator)
        if narrator.peak_amps > story.LIMIT_AMPS:
            raise Failure("demo-limit-exceeded", amps=narrator.peak_amps)
        narrator.say(f"\nEvery step happened. The cars never drew more than {narrator.peak_amps:g} A together.")
        finished.set()
        links = None
        if keep:
            narrator.say(f"\nAdding the site {estate.SITE}, with a week of history.")
            await (site := estate.Estate(host)).set_up(stack)
            await narrator.until("sharing at the estate", site.is_shared)
            links = await _links(host, home)
        if as_json:
            kept = {provider.name: str(provider.data_dir) for provider in (host, home)} if keep else None
            summary = {"steps": narrator.steps, "peak_amps": narrator.peak_amps, "invoice": invoice, "data_dirs": kept}
            print(json.dumps(summary | {"links": links}), flush=True)
        if links:
            _print_links(narrator, host, home, links)
            await site.simulate_traffic()


async def _links(host: Provider, home: Provider) -> dict[str, str]:
    for provider in (host, home):  # drivers see this in place of the id
        await provider.ask("PATCH /provider", name=f"{provider.name.title()} Charging")
    site_page = urlencode({"next": f"/sites/{quote(estate.SITE)}"})
    return {
        "dashboard": f"{(await host.ask('POST /users/admin/link'))['link']}?{site_page}",
        "driver": (await host.ask(f"POST /drivers/{quote(estate.RESIDENT)}/link"))["link"],
        "guest": (await home.ask("POST /drivers/Guest/link"))["link"],
    }


def _print_links(narrator: Narrator, host: Provider, home: Provider, links: dict[str, str]) -> None:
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
