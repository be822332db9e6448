"""OCPI as a `RoamingProtocol`. This file only wires the modules together."""

import functools
from collections.abc import AsyncIterator, Sequence
from datetime import datetime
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
from csms.roaming.ocpi.emsp.cdrs.receiver import CDRS, all_bills, cdr_receiver
from csms.roaming.ocpi.emsp.commands.chargers import PartnerChargers
from csms.roaming.ocpi.emsp.commands.results import results_interface
from csms.roaming.ocpi.emsp.commands.sending import CommandSender
from csms.roaming.ocpi.emsp.locations.index import PARTNER_LOCATIONS
from csms.roaming.ocpi.emsp.sessions import PARTNER_SESSIONS
from csms.roaming.ocpi.emsp.tariffs import PARTNER_TARIFFS
from csms.roaming.ocpi.emsp.tokens.answers import TokenAnswers
from csms.roaming.ocpi.emsp.tokens.publishing import OWN_TOKENS
from csms.roaming.ocpi.links.check import try_link
from csms.roaming.ocpi.links.credentials import CredentialsModule, invite
from csms.roaming.ocpi.links.hub_clients import HubClients
from csms.roaming.ocpi.links.registration import Registration
from csms.roaming.ocpi.links.versions import version_handlers
from csms.roaming.ocpi.sync import Sync
from csms.roaming.ocpi.transport.client import OcpiClient
from csms.roaming.ocpi.transport.links import link_of
from csms.roaming.ocpi.transport.router import OcpiRouter
from csms.roaming.protocol import CommandReply, LinkFindings, ListedSite, Position, RoamingCommand, ScannedCharger
from csms.services import Services
from csms.tariffs.ocpi import Tariff


class OcpiAdapter:
    """Hands each request of roaming to one of OCPI's modules. `RoamingProtocol` describes the methods."""

    def __init__(self, services: Services, http: aiohttp.ClientSession) -> None:
        self._services, self.client = services, OcpiClient(services, http)
        self.registration = Registration(services, self.client)
        self._hub_clients = HubClients(services, self.client)
        self._locations = LocationPublisher(services)
        self.sync = Sync(
            services,
            self.client,
            [
                *(OWN_TOKENS, TARIFFS, self._locations.module, SESSIONS),
                *(PARTNER_TOKENS, PARTNER_LOCATIONS, PARTNER_TARIFFS, CDRS, PARTNER_SESSIONS),
            ],
        )

    def routes(self, authorizer: Authorizer) -> list[web.RouteDef]:
        services = self._services
        interfaces = [
            *map(TokenAnswers(services, authorizer).added_to, self.sync.interfaces()),
            cdr_sender(services),
            cdr_receiver(services),
            CredentialsModule(services, self.client).interface(),
            self._hub_clients.interface(),
            CommandReceiver(services, authorizer).interface,
            preferences_interface(services),
            results_interface(services),
        ]
        return OcpiRouter(services).routes(interfaces, version_handlers(services, interfaces))

    def periodic_tasks(self, authorizer: Authorizer) -> list[PeriodicTask]:
        commands = CommandWorker(self._services, self.client, authorizer)
        return [self._locations.equipment.task, commands.task, self.sync, self._hub_clients]

    def outbox_senders(self) -> dict[str, Sender]:
        return {
            TO_MAKE: functools.partial(make_cdr, self._services),
            TO_POST: functools.partial(post_cdr, self._services, self.client),
        }

    async def recognize_token(self, text: str) -> RoamingToken | None:
        return None  # a token's uid does not name its home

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

    async def newly_billed(self, host: Peer) -> AsyncIterator[list[str]]:
        yield []  # nobody asks, since a host reports on each charge

    async def invite(self, db: Db, peer: Peer, expires_at: datetime) -> str:
        return await invite(db, self._services, peer, expires_at)

    async def exchange_keys(self, peer: Peer) -> None:
        await self.registration.renew(await link_of(self._services.pool, peer))

    async def check_link(self, peer: Peer) -> LinkFindings:
        return await try_link(self._services, self.client, peer)
