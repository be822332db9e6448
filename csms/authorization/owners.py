"""Whose card works where, when there are several owners. An emergency vehicle is exempt from all of it."""

from typing import NamedTuple

from csms.db.isolation.tables import PROVIDER


class Host(NamedTuple):
    """The owner of a charger, and whether it takes the provider's drivers and peers' guests."""

    owner_id: int
    takes_guests: bool


def host_sql(site_id: str) -> str:
    """Return a lateral subquery with the fields of a `Host`. A charger at no site is the provider's."""
    return f"""lateral (select coalesce(min(ho.id), {PROVIDER}) as host_id,
                               coalesce(bool_or(ho.id = {PROVIDER} or ho.guests), true) as takes_guests
                        from sites hs join owners ho on ho.id = hs.owner_id where hs.id = {site_id}) host"""


def may_roam_sql(owner_id: str) -> str:
    """Return the condition that an owner's cards work at peers. The provider pays the peer, so it must allow that."""
    return f"({owner_id} = {PROVIDER} or exists (select from owners ro where ro.id = {owner_id} and ro.roaming))"


def works_at(owner_id: int, host: Host) -> bool:
    """Say whether an owner's card works at one of our chargers."""
    return owner_id == host.owner_id or (owner_id == PROVIDER and host.takes_guests)
