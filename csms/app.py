"""Builds and starts the parts. This is the only module that knows them all."""

import contextlib
import functools
import secrets
from collections.abc import AsyncIterator
from datetime import timedelta
from importlib.metadata import version

from csms.admin_modules import OPERATIONS
from csms.auth import passwords
from csms.auth.api_keys import ensure_admin_key
from csms.authorization.authorizer import Authorizer
from csms.authorization.offline.service import LocalLists
from csms.billing.pdfs.store import document_task
from csms.billing.service import billing_follower, invoicing_task
from csms.bus import Bus
from csms.bus.nats import nats_bus
from csms.card_payments import receipts
from csms.card_payments.accounts import CheckoutAccounts
from csms.card_payments.reconciler import PaymentReconciler
from csms.common import logs
from csms.common.clock import Clock
from csms.common.data_dir import DataDir
from csms.common.http_client import http_client
from csms.common.tasks import PeriodicTask, Tasks
from csms.db.installation import load_installation, record_own_url
from csms.db.migrate import migrate, migrations_folder
from csms.db.nodes import join_alone, join_nodes
from csms.db.outbox import Outbox
from csms.db.pool import connect, open_pool
from csms.db.secrets.hashing import Hasher
from csms.db.secrets.key_sharing import key_sharing_task, shared_vault
from csms.db.secrets.vault import encrypt_stored, lost_key_advice, open_vault, undecryptable_secrets
from csms.db.server_lock import keep_database_lock, lock_database
from csms.energy_prices.series.fetcher import PriceFetcher
from csms.fleet.boot_setup import BootSetup
from csms.fleet.fault_log import FaultLog
from csms.fleet.guarantees import GuaranteeCheck
from csms.fleet.jobs import JobRunner
from csms.fleet.security.credentials import password_rehasher
from csms.fleet.uptime.recording import uptime_task
from csms.gateway.server import Gateway
from csms.listeners.ports import Ports
from csms.listeners.tls import ServerCertificates
from csms.maintenance.retention.service import retention
from csms.notifications.notifier import Notifier
from csms.operations.executor import OperationExecutor
from csms.power.feeders.service import FeederService
from csms.power.grid_caps.tasks import grid_cap_tasks
from csms.power.guarantees import require_capacity
from csms.power.priority_record.tasks import priority_record_tasks
from csms.power.runtime.grant_expiry import grant_expiry_alerts
from csms.power.runtime.release import ProfileRelease
from csms.power.supervisor import ControllerSupervisor
from csms.roaming.blocked_tokens import BlockedTokenStops
from csms.roaming.guest_authorization import GuestAuthorization
from csms.roaming.priority_lookup import PriorityLookup
from csms.roaming.registry import Protocols
from csms.roaming.settlement import settlement_follower, settlement_senders
from csms.services import Services
from csms.sessions.cost.displays import CostDisplays
from csms.sessions.supervisor import SessionSupervisor
from csms.settings import Settings
from csms.web.files import charger_files
from csms.web.pages.visitor.webhook import webhook_route
from csms.web.server import serving_http


@contextlib.asynccontextmanager
async def running(settings: Settings, ports: Ports, database_url: str, clock: Clock) -> AsyncIterator[Services]:
    """Run the whole server for as long as the block lasts, and stop its parts in reverse order."""
    data_dir, is_cluster = DataDir(settings.data_dir), settings.nats_url is not None
    async with contextlib.AsyncExitStack() as stack:
        db = await stack.enter_async_context(connect(database_url))
        await lock_database(db, shared=is_cluster)
        await migrate(db, migrations_folder())
        provider_id, hash_key = await load_installation(db, settings.provider_id)
        await record_own_url(db, ports.addresses.ispcp_url)
        name = f"fairamp {secrets.token_hex(8)}"
        pool = await stack.enter_async_context(open_pool(database_url, name))
        if settings.nats_url:
            async with shared_vault(db, data_dir.secret_key, clock) as vault:
                # Messages may change shape, so nodes of different releases do not hear each other.
                key = vault.derived_key(f"bus {version('fairamp')} {hash_key.hex()}")
                bus = await stack.enter_async_context(nats_bus(settings.nats_url.get_secret_value(), name, key))
                node = await stack.enter_async_context(join_nodes(database_url, name, bus, clock))
        else:
            vault, bus, node = open_vault(data_dir.secret_key), Bus(), await join_alone(pool, name)
        await encrypt_stored(pool, vault)
        if lost := await undecryptable_secrets(pool, vault.keys):
            logs.warning(str(lost_key_advice(lost, data_dir.secret_key)))
        hasher = Hasher(hash_key, vault.keys, passwords.COST)
        services = Services(pool, bus, clock, hasher, vault, provider_id, ports.addresses, node)
        await ensure_admin_key(pool, hasher, data_dir.admin_key, clock.now(), of_a_node=is_cluster)

        http = await stack.enter_async_context(http_client())
        protocols = Protocols(services, http)
        authorizer = Authorizer(services, GuestAuthorization(services, protocols))
        fault_log, certificates = FaultLog(services), ServerCertificates(services, settings)
        await certificates.load()
        listeners = {ports.ocpp: None} | ({ports.ocpp_tls: certificates.for_chargers} if ports.ocpp_tls else {})
        files = await stack.enter_async_context(charger_files(services))
        await stack.enter_async_context(Gateway(services, settings, authorizer, fault_log).serving(listeners, files))

        notifier = Notifier(services, settings, http, await stack.enter_async_context(http_client(public_only=True)))
        controllers, tasks = ControllerSupervisor(services), Tasks()
        stack.push_async_callback(controllers.close)
        stack.push_async_callback(tasks.close)
        tasks.spawn(keep_database_lock(database_url, db, node, clock, shared=is_cluster))
        if is_cluster:
            tasks.spawn(key_sharing_task(pool, vault, node, clock).run())
        local_lists = LocalLists(services, tasks)
        for part in (controllers, fault_log, certificates, BootSetup(services, tasks, fault_log)):
            tasks.spawn(part.task.run())
        for task in (local_lists.task, *_leader_tasks(services, settings, tasks, protocols, authorizer, notifier)):
            tasks.spawn(task.run(after=node.is_leader))

        checkout = CheckoutAccounts(services, http)
        reconciler = PaymentReconciler(services, tasks, checkout, authorizer, notifier.mailer)
        tasks.spawn(reconciler.task.run(after=node.is_leader))

        data_dir.write_addresses(ports.addresses)
        routes = [route for protocol in protocols for route in protocol.routes(authorizer)]
        routes.append(webhook_route(services, checkout))
        parts = [
            settings,
            authorizer,
            checkout,
            local_lists,
            protocols,
            GuaranteeCheck(require_capacity),
            *notifier.parts,
        ]
        executor = OperationExecutor(OPERATIONS, services, parts)
        await stack.enter_async_context(serving_http(ports.http, certificates.for_http, settings, executor, routes))
        yield services


def _leader_tasks(
    services: Services,
    settings: Settings,
    tasks: Tasks,
    protocols: Protocols,
    authorizer: Authorizer,
    notifier: Notifier,
) -> list[PeriodicTask]:
    """Return the background work that only the leading node does."""
    senders = settlement_senders(services, protocols) | notifier.senders
    senders[receipts.KIND] = functools.partial(receipts.deliver_receipt, services, notifier.mailer)
    outbox = Outbox(services.pool, services.clock, tasks, senders)
    return [
        outbox.task,
        billing_follower(services).task,
        settlement_follower(services, outbox).task,
        invoicing_task(services),
        document_task(services),
        password_rehasher(services),
        retention(services.pool, services.clock, settings),
        notifier.task,
        notifier.follower(outbox.task.wake).task,
        SessionSupervisor(services, tasks, timedelta(hours=settings.session_timeout_hours)).task,
        JobRunner(services, tasks).task,
        PriorityLookup(services, GuestAuthorization(services, protocols)).task,
        BlockedTokenStops(services, protocols).task,
        *(task for protocol in protocols for task in protocol.periodic_tasks(authorizer)),
        ProfileRelease(services, tasks).task,
        grant_expiry_alerts(services),
        PriceFetcher(services).task,
        FeederService(services, tasks).task,
        *CostDisplays(services, tasks).tasks,
        *priority_record_tasks(services),
        uptime_task(services),
        *grid_cap_tasks(services),
    ]
