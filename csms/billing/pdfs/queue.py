"""The PDFs that are yet to be made. An invoice joins them in the transaction that issues it."""

from collections.abc import Sequence
from datetime import date

from pydantic import Field

from csms.accounts.ledger import LedgerAccount, balance_sql
from csms.db.pool import Db
from csms.languages.choice import language_sql
from csms.operations.declare import Output


class DocumentCount(Output):
    """How far the PDFs of some invoices are."""

    made: int
    to_make: int = Field(description="These are made by themselves, soon.")
    waiting: int = Field(description="These could not be made yet. An alert or the server's log says why.")

    @property
    def total(self) -> int:
        """How many there will be."""
        return self.made + self.to_make + self.waiting


async def queue_documents(db: Db, invoice_ids: Sequence[int]) -> None:
    """Have these invoices' PDFs made in the background."""
    await db.execute("insert into documents_to_make (invoice_id) select unnest($1::bigint[])", invoice_ids)


async def record_balances(db: Db, invoice_ids: Sequence[int]) -> None:
    """Keep what drivers owe on invoices that were just issued, and besides, since the PDFs are made later."""
    await db.execute(
        f"""update invoices i set owed_at_issue = owed,
                language = (select {language_sql("d")} from drivers d where id = i.driver_id),
                older_debt = (
                    select greatest({balance_sql(LedgerAccount.DRIVER_RECEIVABLE)} - i.owed, 0) from ledger_entries
                    where driver_id = i.driver_id and currency = i.currency and not i.receipt
                      and (month <= i.month or payment_id is not null))
            where id = any($1) and (select kind from drivers where id = i.driver_id) <> 'visitors'""",
        invoice_ids,
    )


async def count_documents(db: Db, month: date | None) -> DocumentCount:
    """Count the PDFs of the drivers' invoices for a month, or of all our invoices."""
    scope = "i.driver_id is not null and i.month = $1" if month else "$1::date is null"
    (row,) = await db.fetch(
        f"""select (select count(*) from invoice_documents join invoices i on i.id = invoice_id where {scope}) as made,
                   count(*) - count(retry_at) as to_make, count(retry_at) as waiting
            from documents_to_make join invoices i on i.id = invoice_id where {scope}""",
        month,
    )
    return DocumentCount(**row)
