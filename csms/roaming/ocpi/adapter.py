"""OCPI as a `RoamingProtocol`. This file only wires the modules together."""

import functools
from collections.abc import AsyncIterator, Sequence
from datetime import datetime
from typing import Any
from uuid import UUID

import aiohttp
from aiohttp import web

from csms.accounts.peers import Peer
from csms.authorization.authorizer import Authorizer
from csms.authorization.guests import HomeAnswer, RoamingToken
from csms.billing.model import ACCEPTED, Bill, InvoiceDecision, PeerInvoice, PeerPayment
from csms.common.tasks import PeriodicTask
from csms.db.outbox import Sender
from csms.db.pool import Db
from csms.roaming.ocpi.cpo.cdrs.delivery import TO_MAKE, TO_POST, post_cdr, require_delivered
from csms.roaming.ocpi.cpo.cdrs.maker import make_cdr
from csms.roaming.ocpi.cpo.cdrs.sender import cdr_sender
from csms.roaming.ocpi.cpo.commands.receiver import CommandReceiver
from csms.roaming.ocpi.cpo.commands.worker import CommandWorker
from csms.roaming.ocpi.cpo.locations.publisher import LocationPublisher
from csms.roaming.ocpi.cpo.sessions.preferences import preferences_interface
from csms.roaming.ocpi.cpo.sessions.publisher import SESSIONS
from csms.roaming.ocpi.cpo.tariffs.publisher import TARIFFS
from csms.roaming.ocpi.cpo.tokens.authorization import CardAuthorization
from csms.roaming.ocpi.cpo.tokens.received import PARTNER_TOKENS
from csms.roaming.ocpi.emsp.cdrs.receiver import CDRS, all_bills, cdr_receiver, recently_billed
from csms.roaming.ocpi.emsp.commands.chargers import PartnerChargers
from csms.roaming.ocpi.emsp.commands.results import results_interface
from csms.roaming.ocpi.emsp.commands.sending import CommandSender
from csms.roaming.ocpi.emsp.locations.index import PARTNER_LOCATIONS
from csms.roaming.ocpi.emsp.sessions import PARTNER_SESSIONS
from csms.roaming.ocpi.emsp.tariffs import PARTNER_TARIFFS
from csms.roaming.ocpi.emsp.tokens.answers import TokenAnswers
from csms.roaming.ocpi.emsp.tokens.publishing import OWN_TOKENS
from csms.roaming.ocpi.links.check import Adviser, try_link
from csms.roaming.ocpi.links.credentials import CredentialsModule, invite
from csms.roaming.ocpi.links.hub_clients import HubClients
from csms.roaming.ocpi.links.registration import Registration
from csms.roaming.ocpi.links.versions import version_handlers
from csms.roaming.ocpi.sync import Incoming, Outgoing, Pulled, Sync
from csms.roaming.ocpi.sync.state import sync_advice
from csms.roaming.ocpi.transport.client import OcpiClient
from csms.roaming.ocpi.transport.links import link_of
from csms.roaming.ocpi.transport.server import Interface, OcpiServer
from csms.roaming.protocol import CommandReply, LinkFindings, ListedSite, Position, RoamingCommand, ScannedCharger
from csms.services import Services
from csms.tariffs.ocpi import Tariff


class OcpiAdapter:
    """Hands each request of roaming to one of OCPI's modules. `RoamingProtocol` describes the methods."""

    def __init__(self, services: Services, http: aiohttp.ClientSession) -> None:
        self._services, self.client = services, OcpiClient(services, http)
        modules: list[Outgoing | Incoming[Any] | Pulled] = []
        modules += OWN_TOKENS, PARTNER_TOKENS
        modules.append(TARIFFS)
        self._locations = LocationPublisher(services)
        modules += [self._locations.module, PARTNER_LOCATIONS]
        modules += [PARTNER_TARIFFS, CDRS]
        modules.append(SESSIONS)
        self._commands = CommandWorker(services, self.client)
        modules.append(PARTNER_SESSIONS)
        self.sync = Sync(services, self.client, modules)
        self.registration, self._hub_clients = Registration(services, self.client), HubClients(services, self.client)

    def routes(self, authorizer: Authorizer) -> list[web.RouteDef]:
        interfaces: list[Interface] = []
        interfaces += map(TokenAnswers(self._services, authorizer).added_to, self.sync.interfaces())
        interfaces.append(cdr_sender(self._services))
        interfaces.append(cdr_receiver(self._services))
        interfaces += [CredentialsModule(self._services, self.client).interface(), self._hub_clients.interface()]
        self._commands.authorizer = authorizer
        interfaces += [CommandReceiver(self._services, authorizer).interface, preferences_interface(self._services)]
        interfaces.append(results_interface(self._services))
        return OcpiServer(self._services).routes(interfaces, version_handlers(self._services, interfaces))

    def periodic_tasks(self) -> list[PeriodicTask]:
        tasks: list[PeriodicTask] = []
        tasks.append(self._locations.equipment.task)
        tasks.append(self._commands.task)
        return [*tasks, self.sync, self._hub_clients]

    def outbox_senders(self) -> dict[str, Sender]:
        return {
            TO_MAKE: functools.partial(make_cdr, self._services),
            TO_POST: functools.partial(post_cdr, self._services, self.client),
        }

    async def recognize_token(self, text: str) -> RoamingToken | None:
        return None

    async def recognize_charger(self, text: str, userids: Sequence[str]) -> ScannedCharger | None:
        return await PartnerChargers(self._services).recognize(text, userids)

    async def lists_chargers(self) -> bool:
        return await PartnerChargers(self._services).exist()

    async def sites_near(self, where: Position | str, userids: Sequence[str], limit: int) -> list[ListedSite]:
        return await PartnerChargers(self._services).near(where, userids, limit)

    async def authorize(self, home: Peer, userid: str, charger_id: int, tariff: Tariff | None) -> list[HomeAnswer]:
        return await CardAuthorization(self._services, self.client).answers(home, userid, charger_id)

    async def priority_level(self, authority: Peer, name: str) -> str | None:
        return None  # OCPI has no field for it

    async def send_command(self, host: Peer, command: RoamingCommand) -> CommandReply:
        return await CommandSender(self._services, self.client).send(host, command)

    async def send_invoice(self, peer: Peer, invoice: PeerInvoice, request_id: UUID) -> InvoiceDecision:
        await require_delivered(self._services.pool, invoice)
        return ACCEPTED

    async def send_payment(self, peer: Peer, payment: PeerPayment, request_id: UUID) -> InvoiceDecision:
        return ACCEPTED  # the peer learns of it from its bank

    def fetch_all_bills(self, peer: Peer) -> AsyncIterator[Bill]:
        return all_bills(self._services.pool, self.client, peer)

    def newly_billed(self, host: Peer) -> AsyncIterator[list[str]]:
        return recently_billed(self._services.pool, host)

    async def invite(self, db: Db, peer: Peer, expires_at: datetime) -> str:
        return await invite(db, self._services, peer, expires_at)

    async def exchange_keys(self, peer: Peer) -> None:
        await self.registration.renew(await link_of(self._services.pool, peer))

    async def check_link(self, peer: Peer) -> LinkFindings:
        advisers: list[Adviser] = []
        advisers.append(sync_advice)
        return await try_link(self._services, self.client, peer, advisers)
