"""`csms journal list`, `set`, `remove` and `preset`: an owner's own account numbers and VAT codes."""

from decimal import Decimal
from typing import Annotated

from pydantic import AfterValidator, Field, StringConstraints

from csms.accounts.drivers import find_driver
from csms.accounts.ledger import LedgerAccount
from csms.accounts.peers import find_peer
from csms.billing.journal.presets import Preset, preset_numbers
from csms.billing.journal.vouchers import NO_RATE, PURCHASES, REVERSE_CHARGE, SALES, VAT_ACCOUNTS, rate_name
from csms.common.errors import BadValue, Invalid, NotFound
from csms.db.pool import Db
from csms.operations.declare import Context, Input, NoInput, Output, Removed, Role, operation
from csms.operations.fields import Name, Printable, RowId, Text, Unaudited
from csms.tabular.numbers import read_number
from csms.tariffs.seller import PROVIDER

_KEY = "owner_id, account, vat, coalesce(driver_id, 0), coalesce(peer_id, 0)"
_FIELDS_FOR = {
    "vat": SALES | PURCHASES | VAT_ACCOUNTS,
    "code": VAT_ACCOUNTS,
    "automatic": SALES | PURCHASES,
    "driver": {LedgerAccount.DRIVER_RECEIVABLE},
    "peer": {LedgerAccount.PEER_RECEIVABLE, LedgerAccount.PEER_PAYABLE},
}


def _rate(text: str) -> str:
    if (word := text.strip().lower().replace(" ", "-")) in ("", NO_RATE, REVERSE_CHARGE):
        return word
    try:
        percent = Decimal(read_number(text.replace("%", "").strip()))
    except ValueError:
        raise BadValue("not-a-vat-rate") from None
    if not 0 <= percent <= 100:
        raise BadValue("not-a-vat-rate")
    return rate_name(abs(percent))


_Short = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=20), Printable]


class NewAccountNumber(Input):
    """An account's number. What is left out stays as it is."""

    account: LedgerAccount = Field(description="The account in fairamp's ledger.")
    number: _Short | None = Field(None, description="Its number in your bookkeeping.")
    vat: Annotated[Text, AfterValidator(_rate)] = Field(
        "", description="Only for this VAT rate: a number such as 19, none, or reverse-charge."
    )
    code: _Short | None = Field(None, description="For a VAT account: your code for that rate. DATEV's is the BU key.")
    automatic: bool | None = Field(None, description="It is an automatic account in DATEV, and so takes no BU key.")
    driver: Annotated[Name | None, Unaudited] = Field(None, description="Only for this driver.")
    peer: Name | None = Field(None, description="Only for this peer.")


class OneAccountNumber(Input):
    """An account number, by its id."""

    id: RowId = Field(description="Its id, from csms journal list.")


class ChosenPreset(Input):
    """A standard chart of accounts."""

    chart: Preset = Field(description="The German chart of accounts that you use.")


class AccountNumber(Output):
    """The number of one of the ledger's accounts in your bookkeeping."""

    id: int
    account: str
    vat_rate: str | None
    driver: str | None
    peer: str | None
    number: str | None
    code: str | None
    automatic: bool


@operation("journal list", "GET /account-numbers", Role.FINANCE)
async def list_numbers(ctx: Context, _: NoInput) -> list[AccountNumber]:
    """List your own account numbers and VAT codes."""
    return await _numbers(ctx.db, "n.owner_id = $1", ctx.owner_id or PROVIDER)


@operation(
    "journal set",
    "POST /account-numbers",
    Role.FINANCE,
    arguments=["account"],
    example="revenue --vat 19 --number 3000",
)
async def set_number(ctx: Context, new: NewAccountNumber) -> AccountNumber:
    """Give one of the ledger's accounts the number that it has in your bookkeeping."""
    for name, accounts in _FIELDS_FOR.items():
        if getattr(new, name) and new.account not in accounts:
            raise Invalid("journal-only-for", ledger_account=sorted(map(str, accounts)), field=name)
    if not (new.number or new.code or new.automatic is not None):
        raise Invalid("journal-needs-value", field="number")
    if (new.code or new.automatic) and not new.vat:
        raise Invalid("journal-needs-value", field="vat")
    driver_id = (await find_driver(ctx, new.driver)).id if new.driver else None
    peer_id = (await find_peer(ctx.db, new.peer)).id if new.peer else None
    owner_id = (
        await ctx.db.fetchval("select owner_id from drivers where id = $1", driver_id) or ctx.owner_id or PROVIDER
    )
    key = owner_id, new.account, new.vat, driver_id, peer_id
    await ctx.db.execute(
        "insert into account_numbers (owner_id, account, vat, driver_id, peer_id) values ($1, $2, $3, $4, $5) "
        "on conflict do nothing",
        *key,
    )
    row_id = await ctx.db.fetchval(
        f"""update account_numbers set number = coalesce($6, number), code = coalesce($7, code),
                                       automatic = coalesce($8, automatic and number = coalesce($6, number), false)
            where ({_KEY}) = ($1, $2, $3, coalesce($4::bigint, 0), coalesce($5::bigint, 0)) returning id""",
        *key,
        new.number,
        new.code,
        new.automatic,
    )
    return (await _numbers(ctx.db, "n.id = $1", row_id))[0]


@operation("journal remove", "DELETE /account-numbers/{id}", Role.FINANCE, example="3")
async def remove_number(ctx: Context, one: OneAccountNumber) -> Removed:
    """Remove an account number."""
    if not (account := await ctx.db.fetchval("delete from account_numbers where id = $1 returning account", one.id)):
        raise NotFound("no-such-account-number", id=one.id)
    return Removed(removed=account)


@operation("journal preset", "POST /account-presets", Role.FINANCE, arguments=["chart"], example="skr03")
async def add_preset(ctx: Context, chosen: ChosenPreset) -> list[AccountNumber]:
    """Add the usual numbers of SKR03 or SKR04. Those that you have already set stay."""
    owner_id = ctx.owner_id or PROVIDER
    length = await ctx.db.fetchval("select account_length from owners where id = $1", owner_id)
    await ctx.db.executemany(
        """insert into account_numbers (owner_id, account, vat, number, code, automatic)
           values ($1, $2, $3, $4, $5, $6) on conflict do nothing""",
        [(owner_id, *row[:5]) for row in preset_numbers(chosen.chart, length)],
    )
    return await list_numbers.function(ctx, NoInput())


async def _numbers(db: Db, condition: str, key: int) -> list[AccountNumber]:
    rows = await db.fetch(
        f"""select n.*, nullif(n.vat, '') as vat_rate, d.name as driver, p.provider_id as peer
            from account_numbers n left join drivers d on d.id = n.driver_id left join peers p on p.id = n.peer_id
            where {condition} and coalesce(n.driver_id is null or d.owner_id = n.owner_id, false)
            order by n.account, n.vat, lower(coalesce(d.name, p.provider_id, ''))""",
        key,
    )
    return [AccountNumber(**row) for row in rows]
