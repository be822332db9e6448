"""Finding and adding drivers."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, timedelta
from typing import Annotated, Any, Literal

from pydantic import Field
from pydantic_core import to_jsonable_python

from csms.accounts.groups import set_groups
from csms.accounts.ledger import DriverBalance
from csms.common.errors import Conflict, Failure, Invalid, NotFound
from csms.db.pool import Db
from csms.operations.declare import Context, Input, Output, Role
from csms.operations.fields import Email, LanguageCode, Name, Names, Text, Unaudited
from csms.operations.imports.rows import Refusals
from csms.operations.owners.labels import OwnerLabel
from csms.operations.party_fields import Bic, Country, Iban, MandateId
from csms.operations.permissions import require_role_for
from csms.tariffs.date_fields import Day

DRIVERS_SQL = """select d.*, owner_label(d.owner_id) as owner,
                        array(select g.name from driver_group_members m join driver_groups g on g.id = m.group_id
                               where m.driver_id = d.id order by lower(g.name)) as groups,
                        (select name from drivers where id = d.payer_id) as paid_by
                 from (select * from drivers where kind = 'driver') d"""
# What the role finance alone may change, and what it may change as well as the operator.
FINANCE_FIELDS = frozenset({"iban", "bic", "mandate", "mandate_date", "paid_by", "with_rent"})
_SHARED_FIELDS = frozenset({"name", "legal_name", "address", "country", "vat_id", "employer_email"})
_NOT_COLUMNS = frozenset({"group"})


class OneDriver(Input):
    """A driver, by name."""

    name: Annotated[Name, Unaudited] = Field(description="The driver's name.")


class DriverFields(OneDriver):
    """A driver's details."""

    email: Annotated[Email | None, Unaudited] = Field(None, description="Their email address.")
    reference: Annotated[Text | None, Unaudited] = Field(
        None, description="Your own reference for them, such as a flat's number."
    )
    prepaid: bool | None = Field(None, description="Let them charge only while they have credit from csms driver pay.")
    group: Names | None = Field(None, description="Their groups. A new name adds one.")
    language: LanguageCode | None = Field(
        None, description="The language of their page, emails and statements, such as de. By default, their browser's."
    )
    legal_name: Annotated[Text | None, Unaudited] = Field(
        None, description="Their name on invoices and for the bank, if you know them by another, such as Flat 12."
    )
    address: Annotated[Text | None, Unaudited] = Field(
        None, description="Their address for invoices, with commas between its lines."
    )
    country: Country | None = Field(None, description="The country, such as DE.")
    vat_id: Annotated[Text | None, Unaudited] = Field(None, description="Their VAT id, if they are a business.")
    iban: Annotated[Iban | None, Unaudited] = Field(None, description="Their bank account, for direct debits.")
    bic: Annotated[Bic | None, Unaudited] = Field(None, description="Their bank's BIC. Only needed outside the EEA.")
    mandate: Annotated[MandateId | None, Unaudited] = Field(
        None, description="The reference of the SEPA mandate that they signed."
    )
    mandate_date: Annotated[Day | Literal[""] | None, Unaudited] = Field(
        None, description="The day on which they signed the mandate."
    )
    with_rent: bool | None = Field(None, description="They pay with the rent, so never debit or remind them.")
    employer_email: Annotated[Email | None, Unaudited] = Field(
        None, description="Where the monthly report of their charges goes, if they have a company car."
    )

    def columns(self) -> dict[str, object]:
        """Return the fields that are given, as columns of `drivers`. An empty one is None."""
        given = self.model_dump(include=DriverFields.model_fields.keys() - _NOT_COLUMNS, exclude_none=True)
        return {name: None if value == "" else value for name, value in given.items()}


class Driver(Output):
    """A person or a household that is billed for charging."""

    id: int
    name: str
    owner: OwnerLabel = None
    email: str | None
    reference: str | None
    groups: list[str]
    prepaid: bool
    language: str | None
    legal_name: str | None
    address: str | None
    country: str | None
    vat_id: str | None
    iban: str | None
    bic: str | None
    mandate: str | None
    mandate_date: date | None
    with_rent: bool
    employer_email: str | None
    paid_by: str | None


class DriverAccount(Driver):
    """A driver, and what they owe in each currency."""

    balances: list[DriverBalance]


async def ensure_drivers(db: Db, names: Iterable[str]) -> dict[str, int]:
    """Return the database id for each name, after adding the drivers who are new."""
    distinct = list(dict.fromkeys(names))
    add = """insert into drivers (name) select given from unnest($1::text[]) given
             where not exists (select from drivers where lower(name) = lower(given) and kind = 'driver')
             on conflict do nothing"""
    await db.execute(add, distinct)
    rows = await db.fetch(
        """select given, d.id from unnest($1::text[]) given
           join drivers d on lower(d.name) = lower(given) and d.kind = 'driver'""",
        distinct,
    )
    if len(rows) > len(distinct):
        raise Conflict("say-which-owner", name=Counter(row["given"] for row in rows).most_common(1)[0][0])
    return {row["given"]: row["id"] for row in rows}


async def find_driver(ctx: Context, name: str) -> Driver:
    """Return the driver with this name, or raise `NotFound`. The audit log gets their id."""
    own_id = ctx.principal.id if ctx.principal.kind == "driver" else None  # another owner may have one of that name
    rows = await ctx.db.fetch(f"{DRIVERS_SQL} where lower(name) = lower($1) and id = coalesce($2, id)", name, own_id)
    if len(rows) != 1:
        raise Conflict("say-which-owner", name=name) if rows else NotFound("no-such-driver", name=name)
    row = rows[0]
    ctx.audit_details["driver_id"] = row["id"]
    return Driver(**row)


async def driver_names(db: Db) -> list[str]:
    """Return the name of every driver."""
    return [name for (name,) in await db.fetch("select name from drivers where kind = 'driver'")]


async def drivers_named(db: Db, names: Sequence[str]) -> dict[str, Driver]:
    """Return those of these drivers who exist, by the name as it was given."""
    rows = await db.fetch(
        f"select * from ({DRIVERS_SQL}) d join unnest($1::text[]) given on lower(d.name) = lower(given)", names
    )
    return {row["given"]: Driver(**row) for row in rows}


def require_roles(ctx: Context, fields: Iterable[str]) -> None:
    """Refuse a change to a driver's field that the caller's role does not cover."""
    for name in fields:
        if name not in _SHARED_FIELDS:
            require_role_for(ctx.principal, Role.FINANCE if name in FINANCE_FIELDS else Role.OPERATOR, name)


def check_mandate(ctx: Context, columns: Mapping[str, Any]) -> None:
    """Refuse a mandate that no bank would take. `columns` are the driver's, as they are to be stored."""
    for name in ("iban", "mandate_date"):
        if columns.get("mandate") and not columns.get(name):
            raise Invalid("mandate-incomplete", field=name)
    # It is already tomorrow in some time zones.
    if (signed := columns.get("mandate_date")) and signed > ctx.now.date() + timedelta(days=1):
        raise Invalid("mandate-in-future", field="mandate_date")


async def insert_drivers(ctx: Context, drivers: Sequence[DriverFields]) -> Refusals:
    """Add drivers with their groups. Return a failure, by index, for each who is refused."""
    refusals, given = Refusals(), []
    for index, new in enumerate(drivers):
        columns = {name: value for name, value in new.columns().items() if value is not None}
        try:
            require_role_for(ctx.principal, Role.OPERATOR, "name")
            require_roles(ctx, columns)
            check_mandate(ctx, columns)
            given.append({"prepaid": False, "with_rent": False} | columns)
        except Failure as failure:
            refusals[index] = failure
    names = ", ".join({"name"}.union(*given))
    rows = await ctx.db.fetch(
        f"""insert into drivers ({names}) select {names} from jsonb_populate_recordset(null::drivers, $1)
            on conflict do nothing returning name, id""",
        to_jsonable_python(given),
    )
    added = {row["name"]: row["id"] for row in rows}
    groups = {added[new.name]: new.group for new in drivers if new.group and new.name in added}
    await set_groups(ctx.db, groups, ctx.now)
    taken = {index: new.name for index, new in enumerate(drivers) if new.name not in added}
    return {index: Conflict("driver-exists", name=name, field="name") for index, name in taken.items()} | refusals
