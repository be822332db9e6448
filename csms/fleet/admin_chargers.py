"""`csms charger`: the register of chargers."""

import asyncio
from datetime import datetime

from pydantic import Field

from csms.errors import Conflict, Invalid
from csms.fleet.lookup import Charger, find_charger, find_place
from csms.fleet.registration import (
    Credentials,
    NewCharger,
    Password,
    Rating,
    charger_url,
    generated_password,
    register,
)
from csms.fleet.signals import CHARGER_CHANGED, CHARGER_SHUT_OUT, SITE_CHANGED
from csms.operations.context import Context
from csms.operations.declare import Input, Output, Removed, operation
from csms.operations.fields import Name, Number
from csms.operations.keys import Role
from csms.operations.sheet import read_sheet, single_item
from csms.operations.upload import Upload
from csms.store.database import unless_in_use


class OneCharger(Input):
    id: Name = Field(description="The charger's id.")


class ChargerFile(Input):
    file: Upload = Field(description="CSV with the column id, and any flags of `charger add` as further columns.")


class ChargerQuery(Input):
    site: Name | None = Field(None, description="Only this site's.")


class ChargerChanges(OneCharger):
    site: Name | None = Field(None, description="Move it to this site.")
    circuit: Name | None = Field(None, description="Move it to this circuit.")
    max_amps: Rating | None = Field(None, description="The most that one connector can deliver, per phase.")
    switched_off: bool = Field(False, description="It has no power: count it as 0 A until it connects again.")


class NewPassword(OneCharger):
    password: Password | None = Field(None, description="The new password; by default one is generated.")


class Connector(Output):
    number: int
    max_amps: Number
    status: str | None
    error: str | None


class ChargerView(Output):
    id: str
    site: str | None
    circuit: str | None
    state: str
    online: bool
    since: datetime | None = Field(description="When it last connected or left.")
    url: str
    has_password: bool
    protocol: str | None
    vendor: str | None
    model: str | None
    serial_number: str | None
    firmware: str | None
    connectors: list[Connector]


class ChargersImported(Output):
    added: int
    ignored_columns: list[str]
    generated_passwords: list[Credentials]


@operation("charger add", "POST /chargers", Role.OPERATOR, arguments=["id"], example="CP1 --site yard --max-amps 16")
async def add_charger(ctx: Context, new: NewCharger) -> Credentials:
    """Add a charger, and show the URL and password to type into it. Its user name is its id."""
    with single_item():
        return (await register(ctx, [new]))[0]


@operation("charger import", "POST /charger-imports", Role.OPERATOR, arguments=["file"], example="chargers.csv")
async def import_chargers(ctx: Context, given: ChargerFile) -> ChargersImported:
    """Add chargers from a CSV file with the columns id, site and password: all of them, or none."""
    sheet = await asyncio.to_thread(read_sheet, given.file, NewCharger)
    with sheet.naming_rows():
        added = await register(ctx, sheet.items)
    generated = [credentials for credentials in added if credentials.password]
    return ChargersImported(added=len(added), ignored_columns=sheet.ignored_columns, generated_passwords=generated)


@operation(
    "charger list",
    "GET /chargers",
    Role.VIEWER,
    example="--site yard",
    columns=["id", "site", "circuit", "state", "online", "protocol", "model"],
)
async def list_chargers(ctx: Context, query: ChargerQuery) -> list[ChargerView]:
    """List the chargers."""
    site_id = (await find_place(ctx.db, query.site)).site_id if query.site else None
    return await _views(ctx, site_id=site_id)


@operation("charger show", "GET /chargers/{id}", Role.VIEWER, example="CP1")
async def show_charger(ctx: Context, one: OneCharger) -> ChargerView:
    """Show a charger and its connectors."""
    return (await _views(ctx, charger_id=(await find_charger(ctx.db, one.id)).id))[0]


@operation("charger set", "PATCH /chargers/{id}", Role.OPERATOR, example="CP1 --circuit garage")
async def set_charger(ctx: Context, changes: ChargerChanges) -> ChargerView:
    """Change a charger."""
    charger = await find_charger(ctx.db, changes.id)
    if changes.site or changes.circuit:
        await _move(ctx, charger, changes.site or charger.site, changes.circuit)
    if changes.max_amps:
        await ctx.db.execute("update evses set max_amps = $2 where charger_id = $1", charger.id, changes.max_amps)
    if changes.switched_off:
        _require_offline(charger)
        await ctx.db.execute("update chargers set state = 'switched-off' where id = $1", charger.id)
    ctx.announce(CHARGER_CHANGED, None, key=charger.id)
    return (await _views(ctx, charger_id=charger.id))[0]


@operation("charger password", "POST /chargers/{id}/password", Role.OPERATOR, example="CP1")
async def set_password(ctx: Context, new: NewPassword) -> Credentials:
    """Replace a charger's password, and disconnect it until the new one is typed in."""
    charger = await find_charger(ctx.db, new.id)
    password = new.password.get_secret_value() if new.password else generated_password()
    password_hash = await ctx.services.hasher.hash_password(password)
    await ctx.db.execute("update chargers set password_hash = $2 where id = $1", charger.id, password_hash)
    ctx.announce(CHARGER_SHUT_OUT, "its password was changed", key=charger.id)
    shown = None if new.password else password
    return Credentials(id=charger.ocpp_id, url=charger_url(ctx, charger.ocpp_id), password=shown)


@operation("charger remove", "DELETE /chargers/{id}", Role.OPERATOR, example="CP1")
async def remove_charger(ctx: Context, one: OneCharger) -> Removed:
    """Remove a charger that is offline and has never charged a car."""
    charger = await find_charger(ctx.db, one.id)
    _require_offline(charger)
    with unless_in_use(f"{one.id} has charging sessions, so it stays on record; use csms charger set --switched-off"):
        await ctx.db.execute("delete from chargers where id = $1", charger.id)
    ctx.announce(CHARGER_CHANGED, None, key=charger.id)
    return Removed(removed=charger.ocpp_id)


def _require_offline(charger: Charger) -> None:
    if charger.online:
        raise Conflict(f"{charger.ocpp_id} is online, so it may be drawing current; switch it off first")


async def _move(ctx: Context, charger: Charger, site: str | None, circuit: str | None) -> None:
    if site is None:
        raise Invalid("is needed to find the circuit", field="site")
    place = await find_place(ctx.db, site, circuit)
    if charger.adopted and not place.managed:
        raise Conflict(f"{site} has no limit, and {charger.ocpp_id} would stay at 0 A; run csms charger release first")
    await ctx.db.execute("update chargers set circuit_id = $2 where id = $1", charger.id, place.circuit_id)
    ctx.announce(SITE_CHANGED, place.site_id)


async def _views(ctx: Context, *, charger_id: int | None = None, site_id: int | None = None) -> list[ChargerView]:
    rows = await ctx.db.fetch(
        """select c.ocpp_id as id, s.name as site, k.name as circuit, c.state, c.online, c.online_changed_at as since,
                  c.password_hash is not null as has_password,
                  c.protocol, c.vendor, c.model, c.serial_number, c.firmware,
                  (select jsonb_agg(jsonb_build_object('number', e.number, 'max_amps', e.max_amps,
                                                       'status', n.status, 'error', n.error)
                                    order by e.number, n.number)
                   from evses e left join connectors n on n.evse_id = e.id where e.charger_id = c.id) as connectors
           from chargers c left join circuits k on k.id = c.circuit_id left join sites s on s.id = k.site_id
           where ($1::bigint is null or c.id = $1) and ($2::bigint is null or s.id = $2) order by lower(c.ocpp_id)""",
        charger_id,
        site_id,
    )
    return [ChargerView(**row, url=charger_url(ctx, row["id"])) for row in rows]
