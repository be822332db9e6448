"""`csms token import`."""

import asyncio

from pydantic import Field

from csms.access.token_records import (
    ImportedToken,
    insert_tokens,
)
from csms.operations import steve
from csms.operations.context import Context
from csms.operations.declare import operation
from csms.operations.keys import Role
from csms.operations.sheet import Imported, SheetInput, read_sheet
from csms.operations.upload import Upload

_HEADINGS = {"card": "id", "card_number": "id", "token": "id", "name": "driver", "resident": "driver"}


class TokenFile(SheetInput):
    file: Upload = Field(description="CSV with the column id and any flags of `token add`; or SteVe's ocpp_tag.")


@operation("token import", "POST /token-imports", Role.OPERATOR, arguments=["file"], example="cards.csv")
async def import_tokens(ctx: Context, given: TokenFile) -> Imported:
    """Add tokens from a CSV file. Its columns are id and driver, and it is added whole or not at all."""
    sheet = await asyncio.to_thread(
        read_sheet, given.file, ImportedToken, dialect=steve.TAGS, headings=_HEADINGS, one_heading=True
    )
    return sheet.conclude(ctx, given, await insert_tokens(ctx, sheet.items))
