"""`csms debit`: the files that were made, and what a person knows of their fate."""

from datetime import date, datetime, time
from typing import Annotated

from pydantic import Field, StringConstraints

from csms.accounts.drivers import Driver, OneDriver, find_driver
from csms.billing.debits.alerts import MANDATE_ENDED_SQL, TOO_MUCH_SQL
from csms.billing.debits.settling import return_debit, settle_debits
from csms.billing.debits.views import FILES_SQL, DebitFile, DebitFileDetail, file_detail, find_file
from csms.billing.transaction import accounting_for
from csms.common.errors import Conflict, NotFound
from csms.common.messages import Message
from csms.db.pool import Db
from csms.operations.declare import Context, Download, Input, Role, operation
from csms.operations.fields import RowId, Text
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import ListQuery

_COLUMNS = ["id", "created_at", "collect_on", "count", "amount", "currency", "returned", "state"]


class OneDebitFile(Input):
    """A file of direct debits, by its id."""

    id: RowId = Field(description="The file's id.")


class ReturnedDebit(OneDebitFile):
    """A debit that came back."""

    number: Text = Field(description="The invoice's number.")
    reason_code: Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9]{4}$")] | None = Field(
        None, description="The bank's reason, such as AM04."
    )


@operation("debit list", "GET /debits", Role.VIEWER, columns=_COLUMNS)
async def list_debit_files(ctx: Context, query: ListQuery) -> list[DebitFile]:
    """List the direct debit files, newest first."""
    keyset = KeysetQuery.newest_first(query, "f.id").search("f.message_id").where("f.owner_id = {}", ctx.owner_id)
    rows = await ctx.db.fetch(f"{FILES_SQL} where {keyset.sql}", *keyset.values)
    return keyset.page([DebitFile(**row) for row in rows], lambda file: file.id)


@operation("debit show", "GET /debits/{id}", Role.VIEWER, example="1")
async def show_debit_file(ctx: Context, one: OneDebitFile) -> DebitFileDetail:
    """Show a direct debit file, and what became of each debit."""
    return await file_detail(ctx.db, one.id)


@operation("debit get", "GET /debits/{id}/file", Role.FINANCE, example="1 --out debits.xml")
async def get_debit_file(ctx: Context, one: OneDebitFile) -> Download:
    """Save a direct debit file again. Upload it only once."""
    file = await find_file(ctx.db, one.id)
    await _require_not_booked(ctx.db, file)
    if (xml := await ctx.db.fetchval("select xml from debit_files where id = $1", file.id)) is None:
        raise Conflict("debit-file-withdrawn", id=file.id)
    if count := await ctx.db.fetchval(f"select count(*) from {TOO_MUCH_SQL} and t.file_id = $1", file.id):
        raise Conflict("error-in", place=file.message_id, reason=Message("debit-file-too-much", count=count))
    if count := await ctx.db.fetchval(
        f"select count(*) from {MANDATE_ENDED_SQL} and t.file_id = $2", date.min, file.id
    ):
        raise Conflict("error-in", place=file.message_id, reason=Message("debit-file-mandate-ended", count=count))
    return Download.of(f"{file.message_id}.xml", xml)


@operation("debit cancel", "POST /debits/{id}/cancel", Role.FINANCE, example="1")
async def cancel_debit_file(ctx: Context, one: OneDebitFile) -> DebitFileDetail:
    """Cancel a file that your bank will not carry out. This does not tell the bank."""
    await accounting_for(ctx)
    await _require_not_booked(ctx.db, await find_file(ctx.db, one.id))
    await ctx.db.execute("update debits set state = 'cancelled' where file_id = $1", one.id)
    await ctx.db.execute("update debit_files set cancelled_at = $2, xml = null where id = $1", one.id, ctx.now)
    return await file_detail(ctx.db, one.id)


@operation("debit confirm", "POST /debits/{id}/confirm", Role.FINANCE, example="1")
async def confirm_debit_file(ctx: Context, one: OneDebitFile) -> DebitFileDetail:
    """Record that the bank has collected a file. Importing the bank's statement does this for you."""
    tx, file = await accounting_for(ctx), await find_file(ctx.db, one.id)
    if file.collect_on > (today := ctx.now.astimezone(tx.zone).date()):
        raise Conflict("debit-not-due", day=file.collect_on.isoformat())
    query = "select collect_on, array_agg(id) from debits where file_id = $1 and collect_on <= $2 group by 1"
    for day, debit_ids in await ctx.db.fetch(query, file.id, today):
        await settle_debits(tx, debit_ids, datetime.combine(day, time(), tx.zone))
    return await file_detail(ctx.db, file.id)


@operation(
    "debit return", "POST /debits/{id}/return", Role.FINANCE, example="1 --number ALPHA-000001 --reason-code AM04"
)
async def record_return(ctx: Context, given: ReturnedDebit) -> DebitFileDetail:
    """Record that a debit was rejected or came back. Its invoice is then open again."""
    tx, file = await accounting_for(ctx), await find_file(ctx.db, given.id)
    query = """select t.id from debits t join invoices i on i.id = t.invoice_id
               where t.file_id = $1 and lower(i.invoiceid) = lower($2) and t.state <> 'cancelled'"""
    if (debit_id := await ctx.db.fetchval(query, file.id, given.number)) is None:
        raise NotFound("no-such-debit", id=file.id, number=given.number, field="number")
    await return_debit(tx, debit_id, given.reason_code, ctx.now)
    return await file_detail(ctx.db, file.id)


@operation("driver allow-debits", "POST /drivers/{name}/allow-debits", Role.FINANCE, example='"Flat 12"')
async def allow_debits(ctx: Context, named: OneDriver) -> Driver:
    """Collect from a driver again after a debit came back. Agree on it with them first."""
    driver = await find_driver(ctx, named.name)
    await ctx.db.execute("update debits set released = true where driver_id = $1 and state = 'returned'", driver.id)
    return driver


async def _require_not_booked(db: Db, file: DebitFile) -> None:
    if await db.fetchval("select true from debits where file_id = $1 and payment_id is not null", file.id):
        raise Conflict("debit-file-booked", id=file.id)
