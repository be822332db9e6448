"""`csms tariff`."""

import json
from decimal import Decimal
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, ValidationError

from csms.errors import BadFile, Invalid
from csms.money import rounded
from csms.operations.context import Context
from csms.operations.declare import Input, Nothing, Output, Removed, operation
from csms.operations.fields import DecimalComma, Money, Name, as_invalid
from csms.operations.keys import Role
from csms.operations.upload import Upload
from csms.store.database import unless_in_use, unless_taken
from csms.tariffs.ocpi import Element, PriceComponent, Tariff, UnitPrice, VatPercent
from csms.tariffs.versions import add_version, find_tariff, version_sql
from ispcp.values import Currency, load_object

_MOST_TARIFF_BYTES = 16 * 1024  # every bill carries its tariff


class Named(Input):
    name: Name = Field(description="The tariff's name.")


class TariffTerms(Named):
    currency: Annotated[Currency, BeforeValidator(lambda code: str(code).upper())] | None = Field(
        None, description="An ISO 4217 code, such as EUR."
    )
    per_kwh: Annotated[UnitPrice, DecimalComma] | None = Field(None, description="The price of a kWh, without VAT.")
    vat: Annotated[VatPercent, DecimalComma] | None = Field(None, description="VAT in percent.")
    file: Upload | None = Field(None, description="An OCPI 2.2.1 tariff as JSON, instead of the other flags.")


class TariffView(Output):
    name: str
    currency: str
    per_kwh: Money
    vat: Money | None
    per_kwh_gross: Money
    ocpi: dict[str, Any]


@operation(
    "tariff add",
    "POST /tariffs",
    Role.FINANCE,
    arguments=["name"],
    example="day --currency EUR --per-kwh 0.30 --vat 20",
)
async def add_tariff(ctx: Context, terms: TariffTerms) -> TariffView:
    """Add a tariff. Give it to a site with `csms site set --tariff`."""
    tariff = _tariff_from(terms, None, ctx)
    with unless_taken(f"there is already a tariff {terms.name}"):
        tariff_id = await ctx.db.fetchval("insert into tariffs (name) values ($1) returning id", terms.name)
    await add_version(ctx.db, tariff_id, tariff, ctx.now)
    return (await _views(ctx, tariff_id))[0]


@operation("tariff list", "GET /tariffs", Role.VIEWER, columns=["name", "currency", "per_kwh", "vat", "per_kwh_gross"])
async def list_tariffs(ctx: Context, _: Nothing) -> list[TariffView]:
    """List the tariffs, at today's prices."""
    return await _views(ctx, None)


@operation("tariff show", "GET /tariffs/{name}", Role.VIEWER, example="day")
async def show_tariff(ctx: Context, named: Named) -> TariffView:
    """Show a tariff, also in OCPI's form."""
    return (await _views(ctx, await find_tariff(ctx.db, named.name)))[0]


@operation("tariff set", "PATCH /tariffs/{name}", Role.FINANCE, example="day --per-kwh 0.32")
async def set_tariff(ctx: Context, terms: TariffTerms) -> TariffView:
    """Change a tariff from now on. Charging sessions that have begun keep their price."""
    tariff_id = await find_tariff(ctx.db, terms.name)
    (current,) = await _views(ctx, tariff_id)
    await add_version(ctx.db, tariff_id, _tariff_from(terms, Tariff.model_validate(current.ocpi), ctx), ctx.now)
    return (await _views(ctx, tariff_id))[0]


@operation("tariff remove", "DELETE /tariffs/{name}", Role.FINANCE, example="day")
async def remove_tariff(ctx: Context, named: Named) -> Removed:
    """Remove a tariff that no site has had."""
    with unless_in_use(f"the tariff {named.name} has been given to a site, so it stays on record"):
        await ctx.db.execute("delete from tariffs where id = $1", await find_tariff(ctx.db, named.name))
    return Removed(removed=named.name)


def _tariff_from(terms: TariffTerms, current: Tariff | None, ctx: Context) -> Tariff:
    if terms.file:
        if (terms.currency, terms.per_kwh, terms.vat) != (None, None, None):
            raise Invalid("holds the whole tariff, so give no currency, price or VAT with it", field="file")
        return _read_tariff(terms.file)
    if current:
        currency, energy = current.currency, current.energy
    elif terms.currency is None or terms.per_kwh is None:
        raise Invalid("is required, unless a file is given", field="per_kwh" if terms.currency else "currency")
    else:
        currency, energy = terms.currency, PriceComponent(type="ENERGY", price=terms.per_kwh, step_size=1)
    changes = {name: value for name, value in [("price", terms.per_kwh), ("vat", terms.vat)] if value is not None}
    return Tariff.model_validate(
        {
            "id": terms.name[:36],
            "currency": terms.currency or currency,
            "elements": [Element(price_components=[energy.model_copy(update=changes)])],
            "last_updated": f"{ctx.now:%Y-%m-%dT%H:%M:%SZ}",
        }
    )


def _read_tariff(file: Upload) -> Tariff:
    if len(file.content) > _MOST_TARIFF_BYTES:
        raise BadFile(f"{file.name} is over {_MOST_TARIFF_BYTES >> 10} KiB")
    try:
        return Tariff.model_validate_json(json.dumps(load_object(file.text().encode())))
    except ValidationError as error:
        fault = as_invalid(error)
        raise BadFile(": ".join(filter(None, [file.name, fault.field, str(fault)]))) from None
    except ValueError as error:
        raise BadFile(f"{file.name} is not valid JSON: {error}") from None


async def _views(ctx: Context, only: int | None) -> list[TariffView]:
    rows = await ctx.db.fetch(
        f"""select t.name, latest.ocpi from tariffs t
            join tariff_versions latest on latest.id = {version_sql("t.id", "'infinity'")}
            where $1::bigint is null or t.id = $1 order by lower(t.name)""",
        only,
    )
    return [_view(row["name"], Tariff.model_validate(row["ocpi"])) for row in rows]


def _view(name: str, tariff: Tariff) -> TariffView:
    energy = tariff.energy

    def unit_price(exact: Decimal) -> Decimal:
        """0.30, not 0.3; and 0.3125, not 0.31."""
        short = rounded(exact, tariff.currency)
        return short if short == exact else exact.normalize()

    return TariffView(
        name=name,
        currency=tariff.currency,
        per_kwh=unit_price(energy.price),
        vat=None if energy.vat is None else energy.vat.normalize(),
        per_kwh_gross=unit_price(energy.with_vat(energy.price)),
        ocpi=tariff.as_json(),
    )
