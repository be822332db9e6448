"""The server as a process: its directory, its private database, and the signals that stop it."""

import asyncio
import contextlib
import gc
import itertools
import os
import resource
import signal
import sys
import threading
from collections.abc import Callable
from pathlib import Path

import uvloop

from csms.app import running
from csms.auth.one_time_links import first_password_link
from csms.common import logs
from csms.common.clock import Clock
from csms.common.data_dir import Addresses, DataDir
from csms.common.errors import Failure
from csms.db.embedded.cluster import private_cluster
from csms.db.embedded.orphans import running_pid
from csms.listeners.ports import Ports, listening
from csms.maintenance.backup.create import back_up_before_migrating
from csms.settings import Settings

OnReady = Callable[[Addresses, str | None], None]  # and the link that sets the first password, while it is needed

_FULL_COLLECTION_SECONDS = 900
_STOP_SECONDS = 8.5  # container engines kill after 10


def serve(settings: Settings, on_ready: OnReady) -> None:
    """Run the server until SIGTERM or Ctrl-C."""
    logs.configure(settings.log_level, as_json=settings.log_format == "json")
    with contextlib.suppress(ValueError, OSError):  # each charger takes a file descriptor
        hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    # Until the event loop runs, SIGTERM unwinds as Ctrl-C does, so that the database is not left running.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt):
        while _serve_once(settings, on_ready):
            logs.warning("this node was silent for so long that others took over its work, so it starts afresh")
    logs.info("stopped")


def _serve_once(settings: Settings, on_ready: OnReady) -> bool:
    """Start the database and the server. Return True if other nodes evicted this one, and it must start again."""
    data_dir = DataDir(settings.data_dir)
    with contextlib.ExitStack() as stack:
        stack.enter_context(data_dir.locked())
        ports = stack.enter_context(listening(settings))
        if settings.database_url:
            database_url = settings.database_url.get_secret_value()
        else:
            database_url = stack.enter_context(private_cluster(data_dir.cluster, settings.postgres_bin))
            uvloop.run(back_up_before_migrating(database_url, data_dir))
        return uvloop.run(_run_until_signalled(settings, ports, database_url, on_ready))


async def _run_until_signalled(settings: Settings, ports: Ports, database_url: str, on_ready: OnReady) -> bool:
    stop = asyncio.Event()
    loop = asyncio.get_running_loop()

    def begin_to_stop() -> None:
        stop.set()
        _exit_in_time(None if settings.database_url else DataDir(settings.data_dir).cluster)

    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, begin_to_stop)
    # On a terminal it means that the terminal has gone. Otherwise it is `nohup`, or a hook that renewed a certificate.
    loop.add_signal_handler(signal.SIGHUP, begin_to_stop if sys.stderr.isatty() else lambda: None)
    async with running(settings, ports, database_url, Clock()) as services:
        urls = services.addresses
        for_chargers = {"chargers": f"{urls.ocpp_url}ID", "tls": urls.ocpp_tls_url and f"{urls.ocpp_tls_url}ID"}
        logs.info("ready", provider=services.provider_id, **for_chargers, api=urls.api_url, peers=urls.ispcp_url)
        on_ready(services.addresses, await first_password_link(services))
        ends = [asyncio.create_task(event.wait()) for event in (stop, services.node.evicted)]
        await asyncio.wait([*ends, asyncio.create_task(_collect_garbage())], return_when=asyncio.FIRST_COMPLETED)
    return not stop.is_set()


def _exit_in_time(cluster: Path | None) -> None:
    """Start a timer that ends the process if a clean stop takes too long.

    That loses nothing: whatever was answered has committed, and chargers send the rest again.
    """

    def exit_now() -> None:
        logs.warning("stopped without waiting any longer for the database")
        with contextlib.suppress(OSError, Failure):
            if cluster and (pid := running_pid(cluster)):
                os.kill(pid, signal.SIGQUIT)  # it recovers at its next start
        os._exit(0)

    timer = threading.Timer(_STOP_SECONDS, exit_now)
    timer.daemon = True
    timer.start()


async def _collect_garbage() -> None:
    """Collect young objects each second, and all objects seldom.

    Python collects when more objects are made than freed. On a steady server that is seldom, so young ones pile up,
    and chargers then wait a quarter of a second. With 10,000 chargers a full collection takes over a second.
    """
    gc.freeze()  # what is loaded by now lives for ever
    gc.set_threshold(20_000, 1, 10**6)
    for seconds in itertools.count(1):
        await asyncio.sleep(1)
        gc.collect(1 if seconds % _FULL_COLLECTION_SECONDS else 2)
