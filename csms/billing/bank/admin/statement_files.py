"""`csms bank import`."""

import asyncio
from collections import Counter
from collections.abc import Sequence

from pydantic import Field

from csms.authorization.decision import ACCESS_CHANGED
from csms.billing.bank.duplicates import is_account
from csms.billing.bank.formats.files import read_statements
from csms.billing.bank.formats.model import BankStatement
from csms.billing.bank.importing import import_statement
from csms.billing.transaction import accounting_for
from csms.common.errors import Conflict
from csms.common.messages import Message
from csms.db.isolation.connections import across_owners
from csms.db.pool import Row
from csms.operations.declare import Context, Input, Output, Role, operation
from csms.operations.fields import Worded
from csms.operations.upload import Upload

_MAX_NOTES = 10


class StatementFile(Input):
    """A file from the bank."""

    file: Upload = Field(description="The bank's statement: camt.053, camt.054, MT940, or a zip of them.")


class ImportedStatement(Output):
    """How many of a file's entries came to what. A batch is one entry."""

    booked: int
    unmatched: int = Field(description="New entries that wait for a person, in whole or in part.")
    known: int = Field(description="Entries that were imported or booked before.")
    notes: list[Worded] | None = Field(None, exclude_if=lambda notes: not notes)


@operation("bank import", "POST /bank-imports", Role.FINANCE, arguments=["file"], example="statement.xml")
async def import_bank_file(ctx: Context, given: StatementFile) -> ImportedStatement:
    """Book the payments in a bank statement. Nothing is booked twice, so statements may overlap."""
    statements = await asyncio.to_thread(read_statements, given.file.name, given.file.content)
    tx = await accounting_for(ctx)
    async with across_owners(ctx.db) as db:
        owners = await db.fetch("select id, iban from owners order by id")
    outcomes, notes = Counter[str](), dict[str, Message]()
    for statement in statements:
        owner = _owner_of(statement.account, owners, ctx.owner_id)
        outcomes.update(await import_statement(tx, owner["id"], statement))
        notes |= {str(note): note for note in _notes(statement, owner["iban"])}
    ctx.publish_after_commit(ACCESS_CHANGED, None)
    counts = {name: outcomes[name] for name in ("booked", "unmatched", "known")}
    ctx.audit_details |= counts
    return ImportedStatement(**counts, notes=[*notes.values()][:_MAX_NOTES])


def _owner_of(account: str, owners: Sequence[Row], chosen_id: int | None) -> Row:
    """Return the owner whose account a statement is for."""
    if len(owners) == 1:
        return owners[0]
    fitting = [each for each in owners if each["iban"] and is_account(account, each["iban"])]
    if chosen_id is None:
        if len(fitting) != 1:
            raise Conflict("bank-account-needs-owner", account=account)
        return fitting[0]
    chosen = next(each for each in owners if each["id"] == chosen_id)
    if chosen not in fitting and (chosen["iban"] or fitting):
        raise Conflict("bank-account-is-another", account=account)
    return chosen


def _notes(statement: BankStatement, iban: str | None) -> list[Message]:
    notes = []
    if not iban or not is_account(statement.account, iban):
        notes.append(Message("bank-account-differs", account=statement.account))
    if statement.unexplained:
        notes.append(Message("bank-balances-differ", amount=abs(statement.unexplained)))
    return notes
