"""Builds and starts the parts. This is the only module that knows them all."""

import contextlib
import secrets
from collections.abc import AsyncIterator
from datetime import timedelta
from importlib.metadata import version

import ispcp
from csms.admin_modules import OPERATIONS
from csms.auth import passwords
from csms.auth.api_keys import ensure_admin_key
from csms.authorization.authorizer import Authorizer
from csms.authorization.offline.service import LocalLists
from csms.billing.service import billing_follower, invoicing_task
from csms.bus import Bus
from csms.bus.nats import nats_bus
from csms.common import logs
from csms.common.clock import Clock
from csms.common.data_dir import DataDir
from csms.common.http_client import http_client
from csms.common.tasks import PeriodicTask, Tasks
from csms.db.installation import load_installation, remember_url
from csms.db.migrate import migrate, migrations_folder
from csms.db.nodes import join_alone, joined
from csms.db.outbox import Outbox
from csms.db.pool import connect, open_pool
from csms.db.secrets.hashing import Hasher
from csms.db.secrets.key_sharing import agreed_vault, key_giver
from csms.db.secrets.vault import advice_on_loss, encrypt_stored, open_vault, unreadable
from csms.db.server_lock import claim_database, keep_claim
from csms.fleet.boot_setup import BootSetup
from csms.fleet.fault_log import FaultLog
from csms.fleet.guarantees import Guarantees
from csms.fleet.jobs import Jobs
from csms.fleet.security.credentials import strengthener
from csms.gateway.server import Gateway
from csms.listeners.ports import Ports
from csms.listeners.tls import Certificates
from csms.maintenance.retention.service import retention
from csms.notifications.notifier import Notifier
from csms.operations.executor import OperationExecutor
from csms.power.feeders.service import FeederService
from csms.power.guarantees import require_room
from csms.power.priority_record.routines import record_routines
from csms.power.runtime.release import ProfileRelease
from csms.power.supervisor import ControllerSupervisor
from csms.roaming.blocked_tokens import BlockedTokenStops
from csms.roaming.ispcp.client import IspcpClient
from csms.roaming.ispcp.handlers import IspcpHandlers
from csms.roaming.priority_lookup import PriorityLookup
from csms.roaming.settlement import senders, settler
from csms.services import Services
from csms.sessions.cost.displays import Displays
from csms.sessions.supervisor import Supervisor
from csms.settings import Settings
from csms.web.files import charger_files
from csms.web.server import serving_http


@contextlib.asynccontextmanager
async def running(settings: Settings, ports: Ports, database_url: str, clock: Clock) -> AsyncIterator[Services]:
    data_dir = DataDir(settings.data_dir)
    async with contextlib.AsyncExitStack() as stack:
        db = await stack.enter_async_context(connect(database_url))
        await claim_database(db, shared=settings.nats_url is not None)
        await migrate(db, migrations_folder())
        provider_id, hash_key = await load_installation(db, settings.provider_id)
        await remember_url(db, ports.addresses.ispcp_url)
        name = f"fairamp {secrets.token_hex(8)}"
        pool = await stack.enter_async_context(open_pool(database_url, name))
        if settings.nats_url:
            async with agreed_vault(db, data_dir.secret_key, clock) as vault:
                # Messages may change shape, so nodes of different releases do not hear each other.
                key = vault.derived_key(f"bus {version('fairamp')} {hash_key.hex()}")
                bus = await stack.enter_async_context(nats_bus(settings.nats_url.get_secret_value(), name, key))
                node = await stack.enter_async_context(joined(database_url, name, bus, clock))
        else:
            vault, bus, node = open_vault(data_dir.secret_key), Bus(), await join_alone(pool, name)
        await encrypt_stored(pool, vault)
        if lost := await unreadable(pool, vault.keys):
            logs.warning(advice_on_loss(lost, data_dir.secret_key))
        hasher = Hasher(hash_key, vault.keys, passwords.COST[:2])
        services = Services(pool, bus, clock, hasher, vault, provider_id, ports.addresses, node)
        await ensure_admin_key(pool, hasher, data_dir.admin_key, clock.now(), of_a_node=settings.nats_url is not None)

        http = await stack.enter_async_context(http_client())
        peers = IspcpClient(services, http)
        authorizer = Authorizer(services, peers)
        journal, certificates = FaultLog(services), Certificates(services, settings)
        await certificates.load()
        listeners = {ports.ocpp: None} | ({ports.ocpp_tls: certificates.for_chargers} if ports.ocpp_tls else {})
        files = await stack.enter_async_context(charger_files(services))
        await stack.enter_async_context(Gateway(services, settings, authorizer, journal).serving(listeners, files))

        notifier = Notifier(services, settings, http)
        controllers, tasks = ControllerSupervisor(services, http), Tasks()
        stack.push_async_callback(controllers.close)
        stack.push_async_callback(tasks.close)
        tasks.spawn(keep_claim(database_url, db, node, clock, shared=settings.nats_url is not None))
        if settings.nats_url:
            tasks.spawn(key_giver(pool, vault, node, clock).run())
        answers, lists = IspcpHandlers(services, peers, authorizer), LocalLists(services, tasks)
        for part in (controllers, journal, certificates, BootSetup(services, tasks, journal)):
            tasks.spawn(part.routine.run())
        for routine in (answers.routine, lists.routine, *_work_of_one_node(services, settings, tasks, peers, notifier)):
            tasks.spawn(routine.run(once=node.leads))

        data_dir.announce(ports.addresses)
        peer_routes = ispcp.routes(answers)
        executor = OperationExecutor(
            OPERATIONS, services, [settings, authorizer, lists, peers, Guarantees(require_room), *notifier.parts]
        )
        await stack.enter_async_context(
            serving_http(ports.http, certificates.for_http, settings, executor, peer_routes)
        )
        yield services


def _work_of_one_node(
    services: Services, settings: Settings, tasks: Tasks, peers: IspcpClient, notifier: Notifier
) -> list[PeriodicTask]:
    outbox = Outbox(services.pool, services.clock, tasks, senders(services, peers) | notifier.senders)
    return [
        outbox.routine,
        billing_follower(services).routine,
        settler(services, outbox).routine,
        invoicing_task(services),
        strengthener(services),
        retention(services.pool, services.clock, settings),
        notifier.routine,
        notifier.follower(outbox.routine.wake).routine,
        Supervisor(services, tasks, timedelta(hours=settings.session_timeout_hours)).routine,
        Jobs(services, tasks).routine,
        PriorityLookup(services, peers).routine,
        BlockedTokenStops(services, peers).routine,
        ProfileRelease(services, tasks).routine,
        FeederService(services, tasks).routine,
        *Displays(services, tasks).routines,
        *record_routines(services),
    ]
