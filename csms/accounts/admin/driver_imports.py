"""`csms driver import`: adding and updating drivers from a list."""

import asyncio
from collections.abc import Sequence

from pydantic import Field

from csms.accounts.admin.drivers import DriverChanges, DriverWithPayer, set_driver
from csms.accounts.drivers import (
    FINANCE_FIELDS,
    driver_names,
    drivers_named,
    insert_drivers,
    require_roles,
)
from csms.accounts.employers import set_payer
from csms.operations.declare import Context, Role, operation
from csms.operations.imports.cells import CellFormat, Fields
from csms.operations.imports.importer import Importer, ImportResult, Record
from csms.operations.imports.rows import DatedSheetInput, ImportRow, Layout, Refusals, read_sheet
from csms.operations.upload import Upload

DRIVERS = Layout(
    DriverWithPayer,
    keys=["name"],
    headings={
        "name": "(driver|resident)(name)?|fullname|navn|naam",
        "email": "e?mail(address|adresse)?|epost",
        "address": "(postal|billing|invoice)address|adresse|anschrift|adres",
        "legal_name": "accountholder|kontoinhaber",
        "country": "countrycode|land|pays",
        "vat_id": "vat(number|no)|ustid(nr)?",
        "iban": "iban(number|nummer|no|nr)",
        "mandate": "mandate?s?(id|ref|reference|referenz)",
        "mandate_date": "mandatsdatum|mandatesigned|(date)?(of)?signature|signedon",
    },
    shapes={"mandate": CellFormat("id"), "mandate_date": CellFormat("day")},
    sole=["name"],
)


class DriverFile(DatedSheetInput):
    """A list of drivers to import."""

    file: Upload = Field(
        description="A CSV file or a workbook with the column name. "
        "It may also have email, reference, group, prepaid, with_rent, language, "
        "legal_name, address, country, vat_id, iban, bic, mandate, mandate_date, employer_email and paid_by."
    )


class _Drivers(Importer[DriverWithPayer]):
    names = ("group", "paid_by")

    async def find_stored(self, items: Sequence[DriverWithPayer]) -> Sequence[Record | None]:
        found = await drivers_named(self.ctx.db, [item.name for item in items])
        return [dict(driver, group=driver.groups) if (driver := found.get(item.name)) else None for item in items]

    async def add(self, items: Sequence[DriverWithPayer]) -> Refusals:
        return await insert_drivers(self.ctx, items)

    async def change(self, entry: ImportRow[DriverWithPayer], record: Record, fields: Fields) -> None:
        changes = DriverChanges.model_validate(fields | {"name": entry.item.name, "paid_by": None})
        await set_driver.function(self.ctx, changes)

    async def link(self, items: Sequence[DriverWithPayer]) -> Refusals:
        found, refusals = await drivers_named(self.ctx.db, [item.name for item in items if item.paid_by]), Refusals()
        for index, item in enumerate(items):
            driver = found.get(item.name)
            if (
                driver
                and item.paid_by
                and (failure := await self.attempt(set_payer(self.ctx, driver.id, item.paid_by)))
            ):
                refusals[index] = failure
        return refusals


@operation(
    "driver import",
    "POST /driver-imports",
    Role.OPERATOR,
    or_role=Role.FINANCE,
    arguments=["file"],
    example="drivers.csv --dry-run",
)
async def import_drivers(ctx: Context, given: DriverFile) -> ImportResult:
    """Add and update drivers from a file. If any row is wrong, nothing is imported.

    Nobody is removed, and an empty cell changes nothing.
    """
    sheet = await asyncio.to_thread(read_sheet, given, DRIVERS)
    require_roles(ctx, sorted(FINANCE_FIELDS & {name for entry in sheet.entries for name in entry.fields}))
    sheet.use_stored_spelling("name", await driver_names(ctx.db))
    return await _Drivers(ctx).run(given, sheet)
