"""The `csms tariff` commands that add, show, change and remove tariffs."""

from datetime import datetime
from typing import Any, ClassVar

from pydantic import Field

from csms.common.errors import Invalid
from csms.common.messages import Message
from csms.common.money import as_price
from csms.db.installation import provider_zone
from csms.db.pool import Row, unless_in_use, unless_taken
from csms.events.log import EVENTS_APPENDED
from csms.operations.changes import Changes
from csms.operations.declare import Context, Input, NoInput, Output, Removed, Role, operation
from csms.operations.fields import Money, Name, Worded
from csms.operations.owners.labels import OwnerLabel
from csms.operations.upload import Upload
from csms.tariffs.admin.changes import TariffFlags, carry_forward, later_versions, tariff_from_file, tariff_from_flags
from csms.tariffs.date_fields import DayOrTime, to_utc
from csms.tariffs.ocpi import Tariff
from csms.tariffs.seller import own_seller
from csms.tariffs.series import find_series, follow_series, require_series_currency
from csms.tariffs.simple_tariffs import SimpleTariff
from csms.tariffs.versions import (
    PRICES_CHANGED,
    Standing,
    add_version,
    find_tariff,
    latest_first_sql,
    standing_sql,
    version_sql,
)
from csms.tariffs.wording import price_list, with_vat

_TIMES_OF = {"night_per_kwh": "night", "idle_per_hour": "idle_after_minutes"}  # each goes when its price does
_VERSIONS = """t.id, t.name, v.ocpi, v.terms, nullif(v.valid_from, '-infinity') as since,
               (select name from price_series where id = t.series_id) as series
               from tariffs t join tariff_versions v on v.tariff_id = t.id"""


class OneTariff(Input):
    """Names one tariff."""

    name: Name = Field(description="The tariff's name.")


class NewVersion(SimpleTariff, OneTariff):
    """A tariff's prices, given one by one or as a file."""

    series: Name | None = Field(None, description="The price series that gives the hourly prices.")
    file: Upload | None = Field(
        None, description="A JSON file with an OCPI 2.2.1 tariff, in place of the single prices."
    )
    since: DayOrTime | None = Field(None, alias="from", description="The day or time from which the prices apply.")


class TariffChanges(Changes, NewVersion):
    """The prices to change. The others stay as they are."""

    when_empty: ClassVar = dict.fromkeys({*SimpleTariff.model_fields, "series"} - {"currency", "hourly"})

    no_night: bool = Field(False, description="Remove the night price.")


class TariffView(Output):
    """One version of a tariff."""

    name: str
    owner: OwnerLabel = None
    currency: str
    per_kwh: Money | None = Field(description="The price of a kWh without VAT, where no special price applies.")
    vat: Money | None
    per_kwh_gross: Money | None
    prices: Worded = Field(description="All its prices in words, with VAT.")
    series: str | None = Field(None, description="The price series that gives the hourly prices.")
    since: datetime | None
    terms: dict[str, Any] | None = Field(description="The flags that it was made from; null if it came from a file.")
    ocpi: dict[str, Any]
    notes: list[Worded] = Field(description="Notes that it has no VAT, or that other versions follow it.")


class TariffVersion(TariffView):
    """A version among the others of its tariff."""

    standing: Standing = Field(description="Whether it applies now, will apply, or no longer does.")


@operation(
    "tariff add",
    "POST /tariffs",
    Role.FINANCE,
    arguments=["name"],
    example="day --currency EUR --per-kwh 0.30 --vat 20",
)
async def add_tariff(ctx: Context, new: NewVersion) -> TariffView:
    """Add a tariff. Then give it to a site, a charger, a group or a peer with `csms tariff assign`."""
    with unless_taken(Message("tariff-exists", name=new.name)):
        tariff_id = await ctx.db.fetchval("insert into tariffs (name) values ($1) returning id", new.name)
    default_vat = (await own_seller(ctx.db)).vat
    flags = ({"vat": float(default_vat)} if default_vat is not None else {}) | _given_flags(new)
    await _follow(ctx, tariff_id, new)
    version = await _add_version(ctx, tariff_id, new, flags)
    await require_series_currency(ctx.db, tariff_id)
    return await _show(ctx, version)


@operation("tariff list", "GET /tariffs", Role.VIEWER, columns=["name", "currency", "per_kwh", "vat", "prices"])
async def list_tariffs(ctx: Context, _: NoInput) -> list[TariffView]:
    """List the tariffs with the prices that apply today."""
    return [*map(_view, await _versions_at(ctx, None, ctx.now))]


@operation("tariff show", "GET /tariffs/{name}", Role.VIEWER, example="day")
async def show_tariff(ctx: Context, named: OneTariff) -> TariffView:
    """Show a tariff's prices, in words and as an OCPI tariff."""
    return await _show(ctx, (await _versions_at(ctx, await find_tariff(ctx.db, named.name), ctx.now))[0])


@operation(
    "tariff versions",
    "GET /tariffs/{name}/versions",
    Role.VIEWER,
    example="day",
    columns=["since", "standing", "prices"],
)
async def list_versions(ctx: Context, named: OneTariff) -> list[TariffVersion]:
    """List the versions of a tariff, the latest first, and say which one applies now."""
    standing = standing_sql("v", "$2", version_sql("t.id", "{at}"))
    query = f"select {standing} as standing, {_VERSIONS} where t.id = $1 order by {latest_first_sql('v')}"
    rows = await ctx.db.fetch(query, await find_tariff(ctx.db, named.name), ctx.now)
    return [TariffVersion(**dict(_view(row)), standing=row["standing"]) for row in rows]


@operation("tariff set", "PATCH /tariffs/{name}", Role.FINANCE, example="day --per-kwh 0.32 --from 2027-01-01")
async def set_tariff(ctx: Context, changes: TariffChanges) -> TariffView:
    """Change a tariff's prices. By default the change applies from now on. An empty value removes a price.

    The change also applies to later versions, unless they set that price themselves. Charging sessions that have
    begun keep their price, until you run `csms session reprice`.
    """
    tariff_id, since = await find_tariff(ctx.db, changes.name), await _since(ctx, changes) or ctx.now
    (current,) = await _versions_at(ctx, tariff_id, since)
    if current["terms"] is None and not changes.file and changes.currency is None:
        raise Invalid("tariff-came-from-file")
    before, later = current["terms"] or {}, await later_versions(ctx.db, tariff_id, since)
    removed = {*changes.removed, *(["night_per_kwh"] if changes.no_night else [])} - {"series"}
    removed |= {_TIMES_OF[price] for price in removed & _TIMES_OF.keys()}
    changed = dict.fromkeys(sorted(removed)) | _given_flags(changes)
    await _follow(ctx, tariff_id, changes)
    version = await _add_version(ctx, tariff_id, changes, before | changed)
    if not changes.file:
        await carry_forward(ctx.db, tariff_id, before, changed, later, ctx.now)
    await require_series_currency(ctx.db, tariff_id)
    return await _show(ctx, version)


@operation("tariff remove", "DELETE /tariffs/{name}", Role.FINANCE, example="day")
async def remove_tariff(ctx: Context, named: OneTariff) -> Removed:
    """Remove a tariff that has never been assigned."""
    with unless_in_use(Message("tariff-in-use", name=named.name)):
        await ctx.db.execute("delete from tariffs where id = $1", await find_tariff(ctx.db, named.name))
    return Removed(removed=named.name)


def _given_flags(new: NewVersion) -> TariffFlags:
    implied = {"hourly": True} if new.series and not new.file else {}
    return implied | new.model_dump(mode="json", include=set(SimpleTariff.model_fields), exclude_none=True)


async def _follow(ctx: Context, tariff_id: int, new: NewVersion) -> None:
    """Give the tariff its series, or take it away, if the command says so."""
    if new.series or (isinstance(new, TariffChanges) and "series" in new.removed):
        series_id = (await find_series(ctx.db, new.series, "series"))["id"] if new.series else None
        await follow_series(ctx.db, tariff_id, series_id, ctx.now, is_dated=bool(new.since))
        ctx.publish_after_commit(EVENTS_APPENDED, None)


async def _add_version(ctx: Context, tariff_id: int, new: NewVersion, flags: TariffFlags) -> Row:
    if new.file and _given_flags(new):
        raise Invalid("tariff-file-with-flags", field="file")
    if new.file:
        tariff, terms = await tariff_from_file(ctx.db, new.file), None
    else:
        tariff, terms = await tariff_from_flags(ctx.db, new.name, flags, ctx.now), flags
    version_id = await add_version(ctx.db, tariff_id, tariff, terms, await _since(ctx, new), ctx.now)
    ctx.publish_after_commit(PRICES_CHANGED, None)
    (row,) = await ctx.db.fetch(f"select {_VERSIONS} where v.id = $1", version_id)
    return row


async def _show(ctx: Context, version: Row) -> TariffView:
    """Return a version's view, with a note on each version that follows it."""
    view, zone = _view(version), await provider_zone(ctx.db)
    for later in map(_view, await later_versions(ctx.db, version["id"], version["since"] or ctx.now)):
        assert later.since
        view.notes.append(Message("tariff-later-version-note", since=later.since.astimezone(zone), prices=later.prices))
    return view


async def _since(ctx: Context, new: NewVersion) -> datetime | None:
    return to_utc(new.since, await provider_zone(ctx.db)) if new.since else None


async def _versions_at(ctx: Context, only: int | None, at: datetime) -> list[Row]:
    """Return the version at a time of one tariff, or of all. For a tariff that has not begun, that is its first."""
    return await ctx.db.fetch(
        f"""select distinct on (lower(t.name), t.id) owner_label(t.owner_id) as owner, {_VERSIONS}
            where t.id = coalesce($1, t.id)
            order by lower(t.name), t.id, greatest(v.valid_from, $2), {latest_first_sql("v")}""",
        only,
        at,
    )


def _view(row: Row) -> TariffView:
    tariff = Tariff.model_validate(row["ocpi"])
    energy, currency = tariff.energy, tariff.currency
    return TariffView(
        name=row["name"],
        owner=row.get("owner"),
        currency=currency,
        per_kwh=as_price(energy.price, currency) if energy else None,
        vat=energy.vat.normalize() if energy and energy.vat is not None else None,
        per_kwh_gross=with_vat(energy.price, energy.vat, currency) if energy else None,
        prices=price_list(tariff),
        series=row.get("series"),
        since=row["since"],
        terms=row["terms"],
        ocpi=tariff.as_json(),
        notes=[] if tariff.states_vat else [Message("tariff-no-vat-note")],
    )
