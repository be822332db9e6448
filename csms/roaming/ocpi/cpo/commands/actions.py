"""What each command is about, and how it is carried out."""

import functools
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from csms.authorization.authorizer import Authorizer
from csms.authorization.decision import Decision
from csms.authorization.guests import guest_decision
from csms.common.errors import Conflict, Invalid
from csms.db.pool import Row
from csms.fleet.commands import Unlock
from csms.fleet.dispatch import send
from csms.roaming import guest_commands, guest_evses, guest_reservations
from csms.roaming.guest_evses import GuestEvse
from csms.roaming.guest_reservations import ReservationName
from csms.roaming.ocpi.cpo.commands.results import CommandRefused
from csms.roaming.ocpi.cpo.locations.places import evse_at, place_of, site_at
from csms.roaming.ocpi.cpo.sessions.ids import find_session
from csms.roaming.ocpi.cpo.tokens.guests import guest_of, guest_token
from csms.roaming.ocpi.objects import commands as c
from csms.roaming.ocpi.objects.types import Party
from csms.roaming.ocpi.transport.links import Link
from csms.services import Services
from csms.sessions.remote import require_done, stop_transaction

# It raises a `Failure` unless it succeeds, and returns a reservation's id if it has made one.
Action = Callable[[], Awaitable[int | None]]


class UnknownReservation(Conflict):
    """The reservation to cancel is not in force."""


@dataclass(frozen=True)
class CommandActions:
    """Prepares the commands of one caller."""

    services: Services
    authorizer: Authorizer
    link: Link
    sender: Party | None
    authid: str  # for the authorization that a start gives

    async def prepare(self, command: c.OcpiCommand) -> Action:
        """Return a command's action, or raise `CommandRefused` or `Invalid` if it is not the caller's to give."""
        match command:
            case c.StartSession():
                site_id, evse = await self._place(command)
                if evse and command.connector_id:
                    await self._connector(evse, command.connector_id)
                return functools.partial(self._start, self._guest(command), site_id, evse)
            case c.ReserveNow():
                now = self.services.clock.now()
                guest_reservations.require_length(now, command.expiry_date, now)
                return functools.partial(self._reserve, command, *await self._place(command))
            case c.StopSession():
                session = await find_session(self.services.pool, self.link, self.sender, command.session_id)
                if session is None:
                    raise CommandRefused("UNKNOWN_SESSION", "ocpi-no-such-object")
                return functools.partial(self._stop, session)
            case c.UnlockConnector():
                evse = await self._own_cable(command)
                return functools.partial(self._unlock, evse, await self._connector(evse, command.connector_id))
        assert isinstance(command, c.OcpiCancelReservation)
        return functools.partial(self._cancel, command.reservation_id.upper())

    def _guest(self, command: c.TokenCommand) -> Decision:
        token = guest_token(command.token, "COMMAND", command.authorization_reference)
        return guest_decision(self.link.peer, command.token.uid, None, token)

    async def _place(self, command: c.TokenCommand) -> tuple[int, GuestEvse | None]:
        """Return the public site that a command for the caller's own token names, and the EVSE if it names one."""
        pool, party = self.services.pool, command.token.party
        if not self.link.is_from(self.sender, party):
            raise Invalid("ocpi-not-your-party", party=str(party))
        if self.link.peer.state != "active":
            raise Invalid("advice-no-agreement", provider=self.link.peer.provider_id)
        site_id = await site_at(pool, command.location_id)
        named = await evse_at(pool, command.location_id, command.evse_uid) if command.evse_uid else None
        if site_id is None or (command.evse_uid and not named):
            raise Invalid("advice-bad-code")
        return site_id, await guest_evses.guest_evse(pool, named.id) if named else None

    async def _connector(self, evse: GuestEvse, connector_id: str) -> int:
        place = await place_of(self.services.pool, evse.id)
        if connector_id not in [each.id for each in place.evse.connectors]:
            raise Invalid("advice-no-connector")
        return int(connector_id)

    async def _own_cable(self, command: c.UnlockConnector) -> GuestEvse:
        """Return the EVSE to unlock. The refusal does not tell whether it exists, since its site may be private."""
        pool = self.services.pool
        if named := await evse_at(pool, command.location_id, command.evse_uid, published_only=False):
            evse = await guest_evses.guest_evse(pool, named.id)
            session_id = await guest_evses.session_with_cable(pool, evse, self.link.peer.id)
            if session_id and self.link.is_from(self.sender, (await guest_of(pool, session_id)).cdr_token.party):
                return evse
        raise Invalid("guest-not-their-cable")

    async def _start(self, guest: Decision, site_id: int, evse: GuestEvse | None) -> None:
        services = self.services
        evse = evse or await guest_evses.evse_to_start(services.pool, site_id, guest, services.clock.now())
        await guest_commands.start_guest(services, self.authorizer, guest, self.authid, evse.charger, evse.number)

    async def _reserve(self, command: c.ReserveNow, site_id: int, evse: GuestEvse | None) -> int:
        services, now, guest = self.services, self.services.clock.now(), self._guest(command)
        name = ReservationName(self.link.peer.id, str(command.token.party), command.reservation_id.upper())
        if evse is None and (former := await guest_reservations.find_named(services.pool, name, site_id, now)):
            evse = await guest_evses.guest_evse(services.pool, former["evse_id"])
        evse = evse or await guest_evses.evse_to_reserve(services.pool, site_id, guest, now)
        guest = await guest_commands.admit_guest(self.authorizer, guest, evse.charger, evse.number)
        return await guest_reservations.reserve(services, name, guest, evse, command.expiry_date)

    async def _stop(self, session: Row) -> None:
        if session["occupies"]:
            await stop_transaction(self.services, session["charger_id"], session["ocpp_id"], session["transaction_id"])

    async def _unlock(self, evse: GuestEvse, connector: int) -> None:
        require_done(await send(self.services, evse.charger.id, Unlock(evse.number, connector)), evse.charger.ocpp_id)

    async def _cancel(self, reference: str) -> None:
        query = """select r.*, e.charger_id, c.ocpp_id from reservations r
                   join evses e on e.id = r.evse_id join chargers c on c.id = e.charger_id
                   where r.peer_id = $1 and r.reference = $2 and r.party = coalesce($3, r.party) and r.expires_at > $4
                     and r.is_confirmed and (r.state = 'active' or r.is_withdrawn)"""
        party, now = str(self.sender) if self.sender else None, self.services.clock.now()
        found = await self.services.pool.fetch(query, self.link.peer.id, reference, party, now)
        # Without routing headers, an id that two parties use could be either's.
        if len({each["party"] for each in found}) != 1:
            raise UnknownReservation("ocpi-no-such-object")
        for reservation in found:
            if not reservation["is_withdrawn"]:
                await guest_reservations.withdraw(self.services, reservation)
