"""Builds and starts the parts. This is the only module that knows them all."""

import asyncio
import contextlib
import resource
import secrets
import signal
import sys
from collections.abc import AsyncIterator, Callable
from datetime import timedelta
from importlib.metadata import version

import aiohttp
import uvloop

import ispcp
from csms import (
    access,
    accounts,
    billing,
    events,
    fleet,
    logs,
    notify,
    operations,
    power,
    roaming,
    sessions,
    tariffs,
    upkeep,
)
from csms.access.authorizer import Authorizer
from csms.access.local_lists import LocalLists
from csms.billing.biller import biller, invoicer
from csms.bus import Bus
from csms.bus.nats import nats_bus
from csms.clock import Clock
from csms.data_dir import Addresses, DataDir
from csms.fleet.jobs import Jobs
from csms.fleet.journal import Journal
from csms.fleet.setup import Setup
from csms.garbage import collect_garbage
from csms.gateway.server import Gateway
from csms.hashing import Hasher
from csms.notify.notifier import Notifier
from csms.notify.webhook_calls import webhook_client
from csms.operations.context import Services
from csms.operations.declare import declared_in
from csms.operations.keys import ensure_admin_key
from csms.operations.perform import Performer
from csms.operations.user_links import first_password_link
from csms.ports import Ports, listening
from csms.power.feeders import Feeders
from csms.power.housekeeping import Housekeeping
from csms.power.sites import Controllers
from csms.roaming.authorities import Authorities
from csms.roaming.incoming import Answers
from csms.roaming.outgoing import Peers
from csms.roaming.settlement import couriers, settler
from csms.sessions.displays import Displays
from csms.sessions.supervisor import Supervisor
from csms.settings import Settings
from csms.store.claim import claim_database, keep_claim
from csms.store.cluster import private_cluster
from csms.store.database import connect, open_pool
from csms.store.deadline import exit_in_time
from csms.store.installation import load_installation, remember_url
from csms.store.migrate import migrate, migrations_folder
from csms.store.nodes import join_alone, joined
from csms.store.outbox import Outbox
from csms.tasks import Routine, Tasks
from csms.tls import Certificates
from csms.upkeep.backup import back_up_before_migrating
from csms.upkeep.retention import retention
from csms.web.files import charger_files
from csms.web.server import serving_http

OPERATIONS = declared_in(
    [fleet, power, accounts, access, tariffs, sessions, billing, roaming, notify, events, upkeep, operations]
)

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
            uvloop.run(back_up_before_migrating(database_url, data_dir.backups))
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


@contextlib.asynccontextmanager
async def running(settings: Settings, ports: Ports, database_url: str, clock: Clock) -> AsyncIterator[Services]:
    data_dir = DataDir(settings.data_dir)
    async with contextlib.AsyncExitStack() as stack:
        db = await stack.enter_async_context(connect(database_url))
        await claim_database(db, shared=settings.nats_url is not None)
        await migrate(db, migrations_folder())
        provider_id, hash_key = await load_installation(db, settings.provider_id)
        await remember_url(db, ports.addresses.ispcp_url)
        name, hasher = f"fairamp {secrets.token_hex(8)}", Hasher(hash_key)
        pool = await stack.enter_async_context(open_pool(database_url, name))
        if settings.nats_url:
            # Messages may change shape, so nodes of different releases do not hear each other.
            key = hasher.fingerprint(f"bus {version('fairamp')}".encode())[-32:]
            bus = await stack.enter_async_context(nats_bus(settings.nats_url.get_secret_value(), name, key))
            node = await stack.enter_async_context(joined(database_url, name, bus, clock))
        else:
            bus, node = Bus(), await join_alone(pool, name)
        services = Services(pool, bus, clock, hasher, provider_id, ports.addresses, node)
        await ensure_admin_key(pool, hasher, data_dir.admin_key, clock.now(), of_a_node=settings.nats_url is not None)

        # A limit for each peer and none for all, so that a slow one cannot use up the others' connections.
        http = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, limit_per_host=100), cookie_jar=aiohttp.DummyCookieJar()
        )
        peers = Peers(services, await stack.enter_async_context(http))
        authorizer = Authorizer(services, peers)
        journal, certificates = Journal(services), Certificates(services, settings)
        await certificates.load()
        listeners = {ports.ocpp: None} | ({ports.ocpp_tls: certificates.for_chargers} if ports.ocpp_tls else {})
        files = await stack.enter_async_context(charger_files(services))
        await stack.enter_async_context(Gateway(services, settings, authorizer, journal).serving(listeners, files))

        notifier = Notifier(services, settings, await stack.enter_async_context(webhook_client()))
        controllers, tasks = Controllers(services), Tasks()
        stack.push_async_callback(controllers.close)
        stack.push_async_callback(tasks.close)
        tasks.spawn(keep_claim(database_url, db, node, clock, shared=settings.nats_url is not None))
        Setup(services, tasks, journal)
        answers, lists = Answers(services, peers, authorizer), LocalLists(services, tasks)
        for part in (controllers, journal, certificates):
            tasks.spawn(part.routine.run())
        for routine in (answers.routine, lists.routine, *_work_of_one_node(services, settings, tasks, peers, notifier)):
            tasks.spawn(routine.run(once=node.leads))

        data_dir.announce(ports.addresses)
        peer_routes = ispcp.routes(answers)
        performer = Performer(OPERATIONS, services, [settings, authorizer, lists, peers, *notifier.parts])
        await stack.enter_async_context(
            serving_http(ports.http, certificates.for_http, settings, performer, peer_routes)
        )
        yield services


def _work_of_one_node(
    services: Services, settings: Settings, tasks: Tasks, peers: Peers, notifier: Notifier
) -> list[Routine]:
    outbox = Outbox(services.pool, services.clock, tasks, couriers(services, peers) | notifier.couriers)
    return [
        outbox.routine,
        biller(services).routine,
        settler(services, outbox).routine,
        invoicer(services),
        retention(services.pool, services.clock, settings),
        notifier.routine,
        notifier.follower(outbox.routine.wake).routine,
        Supervisor(services, tasks, timedelta(hours=settings.session_timeout_hours)).routine,
        Jobs(services, tasks).routine,
        Authorities(services, peers).routine,
        Housekeeping(services, tasks).routine,
        Feeders(services, tasks).routine,
        *Displays(services, tasks).routines,
    ]
