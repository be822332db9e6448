"""The server as a process: its directory, its private database, and the signals that stop it."""

import asyncio
import contextlib
import resource
import signal
import sys
from collections.abc import Callable

import uvloop

from csms.app import running
from csms.auth.one_time_links import first_password_link
from csms.common import logs
from csms.common.clock import Clock
from csms.common.data_dir import Addresses, DataDir
from csms.common.gc_tuning import collect_garbage
from csms.db.embedded.cluster import private_cluster
from csms.db.embedded.shutdown import exit_in_time
from csms.listeners.ports import Ports, listening
from csms.maintenance.backup.create import back_up_before_migrating
from csms.settings import Settings

OnReady = Callable[[Addresses, str | None], None]  # and the link that sets the first password, while it is needed


def serve(settings: Settings, on_ready: OnReady) -> None:
    """Run until SIGTERM or Ctrl-C."""
    logs.configure(settings.log_level, as_json=settings.log_format == "json")
    with contextlib.suppress(ValueError, OSError):  # each charger takes a file descriptor
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    # Until the event loop runs, SIGTERM unwinds as Ctrl-C does, so that the database is not left running.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt):
        while _serve_until_given_up(settings, on_ready):
            logs.warning("this node was silent for so long that others took over its work, so it starts afresh")
    logs.info("stopped")


def _serve_until_given_up(settings: Settings, on_ready: OnReady) -> bool:
    data_dir = DataDir(settings.data_dir)
    with contextlib.ExitStack() as stack:
        stack.enter_context(data_dir.claimed())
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
        exit_in_time(None if settings.database_url else DataDir(settings.data_dir).cluster)

    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, begin_to_stop)
    # On a terminal it means that the terminal has gone. Otherwise it is `nohup`, or a hook that renewed a certificate.
    loop.add_signal_handler(signal.SIGHUP, begin_to_stop if sys.stderr.isatty() else lambda: None)
    async with running(settings, ports, database_url, Clock()) as services:
        api_url, ocpp_url, ispcp_url, tls_url = services.addresses
        logs.info(
            "ready",
            provider=services.provider_id,
            chargers=f"{ocpp_url}ID",
            tls=tls_url and f"{tls_url}ID",
            api=api_url,
            peers=ispcp_url,
        )
        on_ready(services.addresses, await first_password_link(services))
        ends = [asyncio.create_task(event.wait()) for event in (stop, services.node.given_up)]
        await asyncio.wait([*ends, asyncio.create_task(collect_garbage())], return_when=asyncio.FIRST_COMPLETED)
    return not stop.is_set()
