"""What a driver meets at a connector: its plug, and the id that is printed on it."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from csms.common.errors import BadValue, Conflict, Invalid
from csms.db.isolation.connections import across_owners
from csms.db.pool import Db, Row
from csms.fleet.public.sites import IS_OFFERED_SQL, IS_PUBLISHED_SQL
from csms.operations.changes import Changes
from csms.operations.fields import Text

# Two plugs with a plus are on one EVSE, in the order of their numbers.
Plug = Literal[
    "type2", "type2-cable", "type1", "ccs", "ccs1", "chademo", "ccs+chademo", "chademo+ccs", "nacs",
    "schuko", "type-e", "type-g", "cee-blue", "cee-red",
]  # fmt: skip
EVSE_ID_SQL = "coalesce(e.public_id, default_evse_id(e.id))"
"""The eMI3 id of the EVSE `e`. It is null until the provider has a country and a party id."""
PUBLISHED_ID_SQL = f"case when {IS_PUBLISHED_SQL} and {IS_OFFERED_SQL} then {EVSE_ID_SQL} end"
"""The same, but only if peers' drivers can find it. `c` is its charger, and `s` its site."""
_CHARGERS_SQL = "evses e join chargers c on c.id = e.charger_id"


def _emi3(text: str) -> str:
    parts = re.fullmatch(r"([A-Z]{2})\*?([A-Z\d]{3})\*?(E[A-Z\d][A-Z\d*]{0,30})", text.upper(), re.ASCII)
    if not parts:
        raise BadValue("not-an-evse-id")
    return "*".join(parts.groups())


class PlugChanges(Changes):
    """The changes to what drivers are told about a charger's connectors."""

    plug: Plug | None = Field(
        None, description="What drivers plug into. By default, what the charger reports, or else type2, or ccs for DC."
    )
    dc_volts: int | None = Field(None, ge=50, le=1500, description="The highest DC voltage. By default, 500 V.")
    evse_id: Annotated[Text, AfterValidator(_emi3)] | None = Field(
        None, description="The id of a connector in roaming, such as DE*ABC*E123. By default, one is generated."
    )


async def published_ids(db: Db, charger_id: int) -> dict[int, str]:
    """Return the ids by which peers' drivers find a charger's EVSEs, by number."""
    query = f"""select e.number, {PUBLISHED_ID_SQL} from {_CHARGERS_SQL} join circuits k on k.id = c.circuit_id
                join sites s on s.id = k.site_id where c.id = $1 order by 1"""
    return {number: evse_id for number, evse_id in await db.fetch(query, charger_id) if evse_id}


async def own_evse(db: Db, text: str) -> Row | None:
    """Return the charger's id and the number of our EVSE with this id, or None."""
    try:
        key = _emi3(text.strip()).replace("*", "")
    except BadValue:
        return None
    query = f"""select c.ocpp_id, e.number from {_CHARGERS_SQL}
                where (upper(replace(e.public_id, '*', '')) = $1 or e.id = $2 and e.public_id is null)
                  and replace({EVSE_ID_SQL}, '*', '') = $1 and c.state <> 'retired'"""
    return await db.fetchrow(query, key, _generated_for(key))


def _generated_for(key: str) -> int | None:
    """Return the EVSE whose generated id this would be, without its separators."""
    found = re.fullmatch(r".{5}EF([1-9]\d{0,17})", key)
    return int(found[1]) if found else None


async def set_plugs(db: Db, charger_id: int, number: int | None, changes: PlugChanges) -> None:
    """Store the fields that are given or emptied, for one EVSE or for all of a charger's."""
    chosen = "charger_id = $1 and number = coalesce($2, number)"
    for field, column in {"plug": "plug", "dc_volts": "dc_volts", "evse_id": "public_id"}.items():
        value = getattr(changes, field)
        if value and field == "evse_id":
            evse, *others = await db.fetch(f"select id from evses where {chosen}", charger_id, number)
            if others:
                raise Invalid("evse-id-needs-connector", field="connector")
            await _claim(db, evse["id"], value)
        if value or field in changes.removed:
            await db.execute(f"update evses set {column} = $3 where {chosen}", charger_id, number, value)


async def move_evse_ids(db: Db, old_id: int, new_id: int) -> None:
    """Give a charger's replacement the ids that the operator has chosen, which may be on a sign."""
    given = await db.fetch(
        "select number, public_id from evses where charger_id = $1 and public_id is not null", old_id
    )
    await db.execute("update evses set public_id = null where charger_id = $1", old_id)
    for number, public_id in given:
        query = "update evses set public_id = $3 where charger_id = $1 and number = $2"
        await db.execute(query, new_id, number, public_id)


async def _claim(db: Db, evse_id: int, public_id: str) -> None:
    """Fail if an id is another EVSE's, or could be generated for one. A retired charger gives its ids up."""
    same, key = "upper(replace(public_id, '*', '')) = $1", public_id.replace("*", "")
    retired = "charger_id in (select id from chargers where state = 'retired')"
    await db.execute(f"update evses set public_id = null where {same} and {retired}", key)
    async with across_owners(db) as everybody:
        is_taken = await everybody.fetchval(f"select true from evses where {same} and id <> $2", key, evse_id)
    if is_taken or _generated_for(key) not in (None, evse_id):
        raise Conflict("evse-id-taken", id=public_id, field="evse_id")
