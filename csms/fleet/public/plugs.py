"""What a driver meets at a connector: its plug, and the id that is printed on it."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from csms.common.errors import BadValue, Conflict, Invalid
from csms.db.isolation.connections import across_owners
from csms.db.pool import Db
from csms.operations.changes import Changes
from csms.operations.fields import Text

# Two plugs with a plus are on one EVSE, in the order of their numbers.
Plug = Literal[
    "type2", "type2-cable", "type1", "ccs", "ccs1", "chademo", "ccs+chademo", "chademo+ccs", "nacs",
    "schuko", "type-e", "type-g", "cee-blue", "cee-red",
]  # fmt: skip
EVSE_ID_SQL = "coalesce(e.public_id, default_evse_id(e.id))"
"""The eMI3 id of the EVSE `e`. It is null until the provider has a country and a party id."""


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
    generated = re.fullmatch(r".{5}EF([1-9]\d*)", key)
    async with across_owners(db) as everybody:
        is_taken = await everybody.fetchval(f"select true from evses where {same} and id <> $2", key, evse_id)
    if is_taken or (generated and int(generated[1]) != evse_id):
        raise Conflict("evse-id-taken", id=public_id, field="evse_id")
