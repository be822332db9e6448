"""The tokens that peers push, and that we pull. Chargers' caches and local lists must follow them."""

from csms.authorization.authorization_cache import invalidate_guests
from csms.authorization.authorizations import expire_unused, forget_cards
from csms.authorization.decision import PARTNER_TOKENS_CHANGED
from csms.authorization.partner_tokens import may_be_listed
from csms.db.pool import Connection
from csms.roaming.ocpi.objects.tokens import CARD_TYPES, OcpiToken
from csms.roaming.ocpi.sync import Incoming, Received
from csms.roaming.ocpi.transport.links import Link
from csms.services import Services


async def _stored(services: Services, db: Connection, link: Link, tokens: list[Received[OcpiToken]]) -> bool:
    return await _follow(services, db, link, [each.object for each in tokens])


async def _removed(services: Services, db: Connection, link: Link, tokens: list[Received[OcpiToken]]) -> bool:
    await forget_cards(db, link.peer.id, [each.object.uid for each in tokens if each.object.type in CARD_TYPES])
    return await _follow(services, db, link, [each.object.changed(valid=False) for each in tokens])


async def _follow(services: Services, db: Connection, link: Link, tokens: list[OcpiToken]) -> bool:
    """Take back what the cards may no longer do, and return whether that concerns any charger."""
    peer_id, now, cards = link.peer.id, services.clock.now(), [each for each in tokens if each.type in CARD_TYPES]
    if invalid := [card.uid for card in cards if not card.valid]:
        await expire_unused(db, peer_id, invalid, now)
    not_for_caches = [card.uid for card in cards if not card.valid or card.whitelist == "NEVER"]
    if not_for_caches and await invalidate_guests(db, [peer_id], not_for_caches):
        return True
    return await may_be_listed(db, link.peer, {card.uid: card.contract_id for card in cards}, now)


PARTNER_TOKENS = Incoming("tokens", OcpiToken, stored=_stored, removed=_removed, topic=PARTNER_TOKENS_CHANGED)
