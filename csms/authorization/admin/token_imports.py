"""`csms token import`."""

import asyncio
from collections.abc import Sequence

from pydantic import Field

from csms.accounts.drivers import driver_names
from csms.authorization.admin.tokens import OneToken, TokenChanges, block_token, set_token, unblock_token
from csms.authorization.tokens.fields import ImportedToken, insert_tokens, token_views
from csms.authorization.tokens.local import token_named_sql
from csms.operations.context import Context
from csms.operations.declare import operation
from csms.operations.imports import steve
from csms.operations.imports.cells import CellFormat, Fields
from csms.operations.imports.importer import Importer, ImportResult, Record
from csms.operations.imports.rows import DatedSheetInput, ImportRow, Layout, Refusals, read_sheet
from csms.operations.principal import Role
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
    file: Upload = Field(
        description="CSV or a workbook with the column id and any flags of `token add`; or SteVe's ocpp_tag."
    )
    anyway: bool = Field(False, description="Also unblock tokens, and give PINs to other drivers, where it says so.")


class _Tokens(Importer[ImportedToken]):
    key, names = "id", ("driver", "site")

    async def find_stored(self, items: Sequence[ImportedToken]) -> Sequence[Record | None]:
        uids = await self._uids(items)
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
            self.require_anyway(column, "would unblock a token that is blocked here")
            await unblock_token.function(self.ctx, one)
        if "driver" in fields and record["kind"] == "pin" and record["driver"]:  # two people may choose the same
            self.require_anyway("driver", f"this PIN is held by {record['driver']}")
        if terms := {name: value for name, value in fields.items() if name not in ("blocked", "state")}:
            await set_token.function(self.ctx, TokenChanges.model_validate(terms | dict(one)))

    async def labels(self, items: Sequence[ImportedToken]) -> list[str]:
        return await self._uids(items)

    async def _uids(self, items: Sequence[ImportedToken]) -> list[str]:
        """Each one's id on record, which is never a PIN; or an empty one."""
        rows = await self.ctx.db.fetch(
            f"""select coalesce(t.uid, '') from unnest($1::text[]) with ordinality given (uid, place)
                left join tokens t on t.id = {token_named_sql("given.uid")} order by place""",
            [item.presented for item in items],
        )
        return [uid for (uid,) in rows]


@operation("token import", "POST /token-imports", Role.OPERATOR, arguments=["file"], example="cards.csv --dry-run")
async def import_tokens(ctx: Context, given: TokenFile) -> ImportResult:
    """Add and update tokens from a list, whole or not at all. Nothing is removed, and an empty cell changes nothing."""
    sheet = await asyncio.to_thread(read_sheet, given, TOKENS, await given.zone(ctx))
    sheet.use_stored_spelling("driver", await driver_names(ctx.db))
    return await _Tokens(ctx, anyway=given.anyway).run(given, sheet)
