"""`csms token import`: adding and changing tokens from a file."""

import asyncio
from collections.abc import Sequence

from pydantic import Field

from csms.accounts.drivers import driver_names
from csms.authorization.admin.tokens import OneToken, TokenChanges, block_token, set_token, unblock_token
from csms.authorization.tokens.fields import ImportedToken
from csms.authorization.tokens.local import stored_ids
from csms.authorization.tokens.repository import insert_tokens, token_views
from csms.common.messages import Message
from csms.operations.declare import Context, Role, operation
from csms.operations.imports import steve
from csms.operations.imports.cells import CellFormat, Fields
from csms.operations.imports.importer import Importer, ImportResult, Record
from csms.operations.imports.rows import DatedSheetInput, ImportRow, Layout, Refusals, read_sheet
from csms.operations.upload import Upload

TOKENS = Layout(
    ImportedToken,
    keys=["id", "pin"],
    headings={
        "id": "(card|token|rfid|tag)(id|no|number|uid)?|uid",
        "driver": "name|resident|(driver|resident)name|(card)?holder",
        "valid_until": "validto|expires(at|on)?|expiry",
        "note": "comments?",
        "state": "status",
    },
    sole=["id", "driver"],
    shapes={
        "id": CellFormat("id"),
        "parent": CellFormat("id"),
        "valid_from": CellFormat("time"),
        "valid_until": CellFormat("end"),
    },
    dialect=steve.TAGS,
)


class TokenFile(DatedSheetInput):
    """A file with a list of tokens."""

    file: Upload = Field(
        description="A CSV file or a workbook with the column id. Each field of `csms token add` can be a column. "
        "SteVe's table ocpp_tag works too."
    )
    anyway: bool = Field(False, description="Allow the file to unblock tokens, and to give PINs to other drivers.")


class _TokenImporter(Importer[ImportedToken]):
    key, names = "id", ("driver", "site")

    async def find_stored(self, items: Sequence[ImportedToken]) -> Sequence[Record | None]:
        uids = await self.labels(items)
        records = {
            token.id: dict(token)
            | {"site": token.sites, "blocked": token.state == "blocked", "max_concurrent": token.max_concurrent or 0}
            for token in await token_views(self.ctx, "t.uid = any($1)", uids)
        }
        return [records.get(uid) for uid in uids]

    async def add(self, items: Sequence[ImportedToken]) -> Refusals:
        return await insert_tokens(self.ctx, items)

    async def change(self, entry: ImportRow[ImportedToken], record: Record, fields: Fields) -> None:
        one, column = OneToken.model_validate({"id": record["id"]}), "blocked" if "blocked" in fields else "state"
        if column in fields and entry.item.blocked:
            await block_token.function(self.ctx, one)
        elif column in fields:
            self.require_anyway(column, Message("import-unblocks-token"))
            await unblock_token.function(self.ctx, one)
        if "driver" in fields and record["kind"] == "pin" and record["driver"]:  # two people may choose the same
            self.require_anyway("driver", Message("import-moves-pin", driver=record["driver"]))
        if settings := {name: value for name, value in fields.items() if name not in ("blocked", "state")}:
            await set_token.function(self.ctx, TokenChanges.model_validate(settings | dict(one)))

    async def labels(self, items: Sequence[ImportedToken]) -> list[str]:
        """Return each token's stored id, which is never a PIN. It is empty for a token that is not stored."""
        return [row["uid"] for row in await stored_ids(self.ctx.db, [item.presented for item in items])]


@operation("token import", "POST /token-imports", Role.OPERATOR, arguments=["file"], example="cards.csv --dry-run")
async def import_tokens(ctx: Context, given: TokenFile) -> ImportResult:
    """Add and change tokens from a file. If any row is wrong, nothing is imported.

    No token is removed, and an empty cell changes nothing.
    """
    sheet = await asyncio.to_thread(read_sheet, given, TOKENS, await given.zone(ctx))
    sheet.use_stored_spelling("driver", await driver_names(ctx.db))
    return await _TokenImporter(ctx, anyway=given.anyway).run(given, sheet)
