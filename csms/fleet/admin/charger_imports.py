"""`csms charger import`: adding and updating chargers from a file."""

import asyncio
from collections.abc import Sequence

from pydantic import Field

from csms.common.errors import BadFile, Conflict, Invalid
from csms.common.messages import Message
from csms.fleet.admin.charger_settings import ChargerChanges, set_charger
from csms.fleet.admin.security import NewPassword, replace_password
from csms.fleet.fields.chargers import ChargerView, charger_views
from csms.fleet.fields.wiring import UNKNOWN_WIRING
from csms.fleet.lookup import find_place
from csms.fleet.registration import Credentials, ImportedCharger, register, security_conflict
from csms.operations.declare import Context, Role, operation
from csms.operations.fields import Name
from csms.operations.imports import steve
from csms.operations.imports.cells import CellFormat, Fields
from csms.operations.imports.importer import Importer, ImportResult, Record
from csms.operations.imports.rows import ImportRow, Layout, Refusals, SheetInput, read_sheet
from csms.operations.upload import Upload

CHARGERS = Layout(
    ImportedCharger,
    keys=["id"],
    headings={
        "id": "(charger|chargepoint|(charging)?station)(id)?|ocppid",
        "max_amps": "(amps|rating|maxcurrent)a?|maxa",
        "note": "comments?",
    },
    shapes={"id": CellFormat("id"), "password_bcrypt": CellFormat("secret")},
    dialect=steve.CHARGE_BOXES,
)
_MAX_REPLACED = 1000  # passwords, each of which takes a slow hash
_CONNECTOR_FIELDS = ("max_amps", "dc_kw", "guaranteed_amps", "wiring")


class ChargerFile(SheetInput):
    """A file of chargers to import."""

    file: Upload = Field(
        description="A CSV file or workbook with the column id. Each field of `csms charger add` can be a column. "
        "SteVe's table charge_box works too."
    )
    site: Name | None = Field(None, description="The site for each charger that has none yet, and none in the file.")
    anyway: bool = Field(
        False, description="Let the file replace passwords, lower security profiles and make connectors alike."
    )


class ChargersImported(ImportResult):
    """What an import of chargers did, with the passwords that it generated."""

    without_password: int = Field(description="How many of the added chargers have no password.")
    generated_passwords: list[Credentials]


class _ChargerImporter(Importer[ImportedCharger]):
    key, names = "id", ("site", "circuit")

    def __init__(self, ctx: Context, *, anyway: bool) -> None:
        super().__init__(ctx, anyway=anyway)
        self.credentials: list[Credentials] = []
        self.without_password = 0

    async def find_stored(self, items: Sequence[ImportedCharger]) -> Sequence[Record | None]:
        query = """select given, ocpp_id, password_hash from unnest($1::text[]) given
                   join chargers on lower(ocpp_id) = lower(given)"""
        rows = await self.ctx.db.fetch(query, [item.id for item in items])
        known = {row["given"]: row for row in rows}
        listed = await charger_views(self.ctx, "c.ocpp_id = any($1)", [row["ocpp_id"] for row in rows])
        views = {view.id: view for view in listed}

        async def record(item: ImportedCharger) -> Record | None:
            if not (row := known.get(item.id)):
                return None
            stored, typed = row["password_hash"], item.password and item.password.get_secret_value().encode()
            is_same = typed and stored and await self.ctx.services.hasher.matches(typed, stored)
            return _as_record(views[row["ocpp_id"]]) | {"password": item.password if is_same else bool(stored)}

        records = await asyncio.gather(*map(record, items))
        pairs = zip(items, records, strict=True)
        if sum(bool(old and new.password and new.password != old["password"]) for new, old in pairs) > _MAX_REPLACED:
            raise BadFile("import-too-many-passwords", max=_MAX_REPLACED)
        return records

    async def add(self, items: Sequence[ImportedCharger]) -> Refusals:
        self.credentials, refusals = await register(self.ctx, items)
        self.without_password = sum(new.profile == 0 and not new.retired for new in items)
        return refusals

    async def change(self, entry: ImportRow[ImportedCharger], record: Record, fields: Fields) -> None:
        item = entry.item
        self._require_allowed(item, record, fields)
        if "password" in fields:
            await replace_password.function(self.ctx, NewPassword(id=item.id, password=item.password))
        if "connectors" in fields:
            for number in range(1, item.connectors + 1):
                await set_charger.function(self.ctx, ChargerChanges(id=item.id, connector=number))
            fields |= {name: cell for name, cell in entry.fields.items() if name in _CONNECTOR_FIELDS}
        if "no_password" in fields:
            fields["security_profile"] = str(item.profile)
        if "site" in fields and item.circuit:  # the new site's circuit may have the same name as the old one's
            fields["circuit"] = item.circuit
        if settings := {name: cell for name, cell in fields.items() if name in ChargerChanges.model_fields}:
            await set_charger.function(self.ctx, ChargerChanges.model_validate(settings | {"id": item.id}))

    def _require_allowed(self, item: ImportedCharger, record: Record, fields: Fields) -> None:
        """Refuse a change that an import may not make, or may make only with --anyway."""
        if conflict := security_conflict(item):
            raise conflict
        if "retired" in fields:
            raise Conflict("import-cannot-retire" if item.retired else "import-cannot-reinstate", field="retired")
        if "connectors" in fields and item.connectors < int(str(record["connectors"])):
            raise Invalid("import-cannot-remove-connectors", connectors=record["connectors"], field="connectors")
        if "password" in fields and record["password"]:
            self.require_anyway("password", Message("import-changes-password"))
        for name in fields.keys() & {"security_profile", "no_password"}:
            if item.profile < int(str(record["security_profile"])):
                self.require_anyway(name, Message("import-lowers-security", profile=record["security_profile"]))
        for name in fields.keys() & _CONNECTOR_FIELDS:
            if isinstance(record[name], list):
                self.require_anyway(name, Message("import-equalizes-connectors"))


def _as_record(charger: ChargerView) -> dict[str, object]:
    """Return a charger's fields as a file names them. A field in which its connectors differ has a list."""
    record: dict[str, object] = dict(charger)
    for name in _CONNECTOR_FIELDS:
        absent = UNKNOWN_WIRING if name == "wiring" else 0.0
        values = [*dict.fromkeys(getattr(connector, name) or absent for connector in charger.connectors)]
        record[name] = values[0] if len(values) == 1 else values
    return record | {
        "connectors": len({connector.number for connector in charger.connectors}),
        "shared_cap_amps": charger.shared_cap_amps or 0.0,
        "no_password": charger.security_profile == 0,
        "retired": charger.state == "retired",
    }


@operation(
    "charger import", "POST /charger-imports", Role.OPERATOR, arguments=["file"], example="chargers.csv --dry-run"
)
async def import_chargers(ctx: Context, given: ChargerFile) -> ChargersImported:
    """Add and update chargers from a file.

    If any row is wrong, nothing is imported. No charger is removed, and an empty cell changes nothing.
    """
    sheet = await asyncio.to_thread(read_sheet, given, CHARGERS)
    if given.site:
        await find_place(ctx.db, given.site)
        query = "select lower(ocpp_id) from chargers where circuit_id is not null"
        placed = {key for (key,) in await ctx.db.fetch(query)}
        for entry in sheet.entries:
            if not entry.item.site and entry.item.id.lower() not in placed:
                entry.item.site = entry.fields["site"] = given.site
    chargers = _ChargerImporter(ctx, anyway=given.anyway)
    return ChargersImported(
        **dict(await chargers.run(given, sheet)),
        without_password=chargers.without_password,
        generated_passwords=[each for each in chargers.credentials if each.password and not given.dry_run],
    )
