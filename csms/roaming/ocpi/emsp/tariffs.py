"""Partners' Tariffs. Each version is kept, since a CDR is checked against the one that held when the charge began."""

from collections.abc import Collection
from datetime import datetime, timedelta
from typing import NamedTuple

from csms.accounts.peers import Peer
from csms.db.pool import Connection, Db
from csms.roaming.ocpi.emsp.cdrs.pricing import priceable, valid_tariff
from csms.roaming.ocpi.objects.tariffs import OcpiTariff
from csms.roaming.ocpi.objects.types import Party
from csms.roaming.ocpi.sync import Incoming, Received
from csms.roaming.ocpi.transport.links import Link
from csms.services import Services
from csms.tariffs.ocpi import Tariff

_MAX_DELAY = timedelta(hours=2)  # until a change reaches us, also by pulling


class KnownTariff(NamedTuple):
    """A partner's tariff as it was at some time, or else the first version that we had after that."""

    tariff: OcpiTariff
    was_published: bool


async def partner_tariff(db: Db, peer: Peer, party: Party, ids: Collection[str], at: datetime) -> Tariff | None:
    """Return the one of a connector's tariffs that our drivers pay at a time, if we know it and can price by it."""
    known = await tariffs_at(db, peer.id, party, ids, at)
    tariff = valid_tariff([each.tariff for each in known.values()], at)
    return priceable(tariff) if tariff else None


async def tariffs_at(db: Db, peer_id: int, party: Party, ids: Collection[str], at: datetime) -> dict[str, KnownTariff]:
    """Return those of a party's tariffs that we know, by their ids in upper case, and in the order of `ids`."""
    rows = await db.fetch(
        """select named.id, v.* from unnest($3::text[]) with ordinality named (id, place), lateral (
               select document, since <= $4 as was_published from ocpi_tariff_versions
               where (peer_id, party, tariff_id) = ($1, $2, named.id)
               order by since <= $4 desc, case when since <= $4 then -id else id end limit 1) v
           where document is not null order by place""",
        peer_id,
        str(party),
        [each.upper() for each in ids],
        at,
    )
    return {key: KnownTariff(OcpiTariff.model_validate(document), was) for key, document, was in rows}


async def _keep_versions(services: Services, db: Connection, _: Link, changed: list[Received[OcpiTariff]]) -> None:
    await _insert(db, changed, services.clock.now(), deleted=False)


async def _keep_deletions(services: Services, db: Connection, _: Link, gone: list[Received[OcpiTariff]]) -> None:
    await _insert(db, gone, services.clock.now(), deleted=True)


async def _insert(db: Db, received: list[Received[OcpiTariff]], now: datetime, *, deleted: bool) -> None:
    """Add versions. One holds from its `last_updated`, unless that would date a change back too far to believe."""
    await db.executemany(
        """insert into ocpi_tariff_versions (peer_id, party, tariff_id, document, received_at, since)
           select $1, $2, $3, $4::jsonb, $5,
                  case when $4 is not null and $6 < $5::timestamptz
                            and (count(*) = 0 or $6 > greatest(max(received_at), $7)) then $6::timestamptz else $5 end
           from ocpi_tariff_versions where peer_id = $1 and party = $2 and tariff_id = $3""",
        [
            (peer_id, str(party), tariff.id.upper(), document, now, tariff.last_updated, now - _MAX_DELAY)
            for _, peer_id, party, tariff in received
            for document in [None if deleted else tariff.as_json()]
        ],
    )


PARTNER_TARIFFS = Incoming("tariffs", OcpiTariff, stored=_keep_versions, removed=_keep_deletions)
