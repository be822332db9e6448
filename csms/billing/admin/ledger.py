"""`csms ledger`: the entries and the balances of the double-entry ledger."""

from datetime import date, datetime

from pydantic import Field

from csms.auth.site_limits import wanted_sites
from csms.billing.list_filters import DAY_SQL, SITE_SQL
from csms.operations.declare import Context, Input, Output, Role, operation
from csms.operations.fields import Money, Name
from csms.operations.keyset import KeysetQuery
from csms.operations.pagination import EitherOrder, ListQuery
from csms.operations.scope import SITE, SiteFiltered
from csms.tariffs.date_fields import DayRange, Month, first_day
from csms.tariffs.seller import PROVIDER

_INVOICE_DAY = "least((l.at at time zone (select provider_zone()))::date, (l.month + interval '1 month -1 day')::date)"
# The day of the entry `l`, which is for the bill `b`, the payment `y` or an invoice.
_DAY = f"coalesce((y.paid_at at time zone (select provider_zone()))::date, {DAY_SQL}, {_INVOICE_DAY})"
_AT_SITES = "l.bill_id in (select b.id from bills b join sessions s on s.id = b.session_id where s.site_id = any({}))"


class LedgerSiteFilter(Input):
    """A site to keep to."""

    site: Name | None = Field(
        None, description="Count only the bills for charging at this site. Payments belong to no site."
    )


class LedgerQuery(EitherOrder, ListQuery, DayRange, LedgerSiteFilter):
    """Which ledger entries to list."""

    month: Month | None = Field(None, description="List only the entries of this month, such as 2026-11.")


class BalanceQuery(LedgerSiteFilter):
    """Which balances to show."""

    month: Month | None = Field(None, description="Show the balances at the end of this month. By default, now.")


class LedgerEntry(Output):
    """An amount that debits one account and credits another."""

    id: int
    at: datetime = Field(description="When it was entered.")
    day: date = Field(description="The day on which the payment was made, or the charging session ended.")
    month: str
    debit: str
    credit: str
    amount: Money
    currency: str
    site: str | None
    driver: str | None
    peer: str | None
    bill: int | None
    invoice: str | None
    reference: str | None = Field(description="The reference of the payment.")


class AccountBalance(Output):
    """The totals of one account in one currency."""

    currency: str
    account: str
    debits: Money
    credits: Money
    balance: Money = Field(description="Debits less credits.")


@operation("ledger list", "GET /ledger", Role.FINANCE, example="--month 2026-11 --csv", scope=SiteFiltered(site=SITE))
async def list_entries(ctx: Context, query: LedgerQuery) -> list[LedgerEntry]:
    """List the entries in the ledger, oldest first. Each debits one account and credits another.

    You can search for a driver, a peer, or a payment's reference.
    """
    order = KeysetQuery.newest_first if query.newest_first else KeysetQuery.oldest_first
    keyset = order(query, "l.id").where("l.month = {}", query.month and first_day(query.month))
    keyset.where("l.owner_id = {}", await _books(ctx, query.site))
    keyset.where(_AT_SITES, await wanted_sites(ctx, query.site))
    keyset.where(f"{_DAY} >= {{}}", query.first).where(f"{_DAY} <= {{}}", query.last)
    await keyset.search_names(
        ctx.db, {"l.driver_id": "drivers.name", "l.peer_id": "peers.provider_id", "l.payment_id": "payments.reference"}
    )
    rows = await ctx.db.fetch(
        f"""select l.id, l.at, to_char(l.month, 'YYYY-MM') as month, l.debit, l.credit, l.amount, l.currency,
                   d.name as driver, p.provider_id as peer, l.bill_id as bill, i.invoiceid as invoice, y.reference,
                   {_DAY} as day, (select name from sites where id = {SITE_SQL}) as site
            from ledger_entries l left join drivers d on d.id = l.driver_id left join peers p on p.id = l.peer_id
            left join payments y on y.id = l.payment_id left join invoice_bills its on its.bill_id = l.bill_id
            left join bills b on b.id = l.bill_id
            left join invoices i on i.id = coalesce(its.invoice_id, y.invoice_id, l.invoice_id) where {keyset.sql}""",
        *keyset.values,
    )
    return keyset.page([LedgerEntry(**row) for row in rows], lambda entry: entry.id)


@operation(
    "ledger balances", "GET /ledger/balances", Role.FINANCE, example="--month 2026-11", scope=SiteFiltered(site=SITE)
)
async def list_balances(ctx: Context, query: BalanceQuery) -> list[AccountBalance]:
    """Show the total of each account in the ledger (the trial balance). The totals add up to zero."""
    rows = await ctx.db.fetch(
        f"""select currency, account, sum(debited) as debits, sum(credited) as credits,
                  sum(debited - credited) as balance
           from ledger_entries l, lateral (values (debit, amount, amount * 0), (credit, amount * 0, amount))
                                side (account, debited, credited)
           where ($1::date is null or month <= $1) and ($2::bigint[] is null or {_AT_SITES.format("$2")})
             and owner_id = $3 group by 1, 2 order by 1, 2""",
        first_day(query.month) if query.month else None,
        await wanted_sites(ctx, query.site),
        await _books(ctx, query.site),
    )
    return [AccountBalance(**row) for row in rows]


async def _books(ctx: Context, site: str | None) -> int:
    """Return whose ledger is meant, since two owners' never add up: the chosen owner's, the site's, or our own."""
    of_site = "select owner_id from sites where lower(name) = lower($1)"
    return ctx.owner_id or await ctx.db.fetchval(of_site, site) or PROVIDER
