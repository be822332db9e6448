"""`csms site import`: adding and updating sites from a file."""

import asyncio
from collections.abc import Sequence

from pydantic import Field, field_validator

from csms.common.errors import Failure
from csms.common.messages import Message
from csms.fleet.admin.sites import add_site, list_sites, set_site
from csms.fleet.fields.sites import SiteChanges, SiteFields
from csms.operations.declare import Context, NoInput, Role, operation
from csms.operations.imports.cells import CellFormat, Fields
from csms.operations.imports.importer import Importer, ImportResult, Record
from csms.operations.imports.rows import ImportRow, Layout, Refusals, SheetInput, read_sheet
from csms.operations.upload import Upload

_MAX_NEW_SITES = 5000  # each takes its own queries


class ImportedSite(SiteFields):
    """A site from a file."""

    @field_validator("measurands", mode="before")
    @classmethod
    def _with_commas(cls, text: str) -> str:
        """Also take bars between the measurands, as `site list --csv` writes them."""
        return ",".join(text.replace("|", " ").replace(",", " ").split())


SITES = Layout(
    ImportedSite,
    keys=["name"],
    headings={"name": "site(name)?", "limit_amps": "(limit|(main)?fuse)(a|amps|kw|kva)?", "reserve_amps": "reservea?"}
    | {"latitude": "lat", "longitude": "lon|lng|long", "postal_code": "postcode|zip(code)?", "city": "town"},
    # Degrees have no thousands, so 48.401 is not in doubt as other numbers are.
    shapes={"voltage": CellFormat("number", "V"), "latitude": CellFormat(), "longitude": CellFormat()},
)


class SiteFile(SheetInput):
    """A file of sites to import."""

    file: Upload = Field(
        description="A CSV file or workbook with the column name. Each field of `csms site add` can be a column."
    )
    anyway: bool = Field(False, description="Let the file raise limits, or set observe where a fuse could trip.")


class _SiteImporter(Importer[ImportedSite]):
    names = ("tariff",)

    async def find_stored(self, items: Sequence[ImportedSite]) -> Sequence[Record | None]:
        records = {
            site.name.lower(): dict(
                site, measurands=",".join(site.measurands or ()), meter_seconds=site.meter_seconds or 0
            )
            for site in await list_sites.function(self.ctx, NoInput())
        }
        return [records.get(item.name.lower()) for item in items]

    async def add(self, items: Sequence[ImportedSite]) -> Refusals:
        if len(items) > _MAX_NEW_SITES:
            return {_MAX_NEW_SITES: Failure("import-too-many-sites", max=_MAX_NEW_SITES)}
        attempts = [await self.attempt(add_site.function(self.ctx, item)) for item in items]
        return {index: failure for index, failure in enumerate(attempts) if failure}

    async def change(self, entry: ImportRow[ImportedSite], record: Record, fields: Fields) -> None:
        if isinstance(limit := record["limit_amps"], float) and (entry.item.limit_amps or 0) > limit:
            self.require_anyway("limit_amps", Message("import-raises-limit", amps=limit))
        changes = SiteChanges(name=entry.item.name, anyway=self.anyway, **{n: getattr(entry.item, n) for n in fields})
        await set_site.function(self.ctx, changes)


@operation("site import", "POST /site-imports", Role.OPERATOR, arguments=["file"], example="sites.csv --dry-run")
async def import_sites(ctx: Context, given: SiteFile) -> ImportResult:
    """Add and update sites from a file.

    If any row is wrong, nothing is imported. No site is removed, and an empty cell changes nothing.
    """
    sheet = await asyncio.to_thread(read_sheet, given, SITES)
    sheet.use_stored_spelling("name", [name for (name,) in await ctx.db.fetch("select name from sites")])
    return await _SiteImporter(ctx, anyway=given.anyway).run(given, sheet)
