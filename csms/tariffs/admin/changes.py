"""Making a new version of a tariff from flags or a file, so that it changes what was given and nothing else."""

from datetime import datetime
from typing import Any

from csms.common.errors import BadFile, Invalid
from csms.db.pool import Db, Row
from csms.operations.upload import Upload
from csms.tariffs.json_files import read_tariff
from csms.tariffs.ocpi import Tariff
from csms.tariffs.plausibility import faults_in
from csms.tariffs.simple_tariffs import tariff_from
from csms.tariffs.versions import add_version, version_sql

TariffFlags = dict[str, Any]  # the fields of `Terms`, as JSON

# Of the installation.
LIABLE_FOR_VAT_SQL = "(vat_id is not null or coalesce(vat, 0) > 0)"


async def tariff_from_flags(db: Db, name: str, flags: TariffFlags, now: datetime) -> Tariff:
    tariff = _built(name, flags, now)
    if not tariff.states_vat and (reason := await _why_vat_is_expected(db)):
        raise Invalid(f"is required, since {reason}; give 0 for none", field="vat")
    return tariff


async def tariff_from_file(db: Db, file: Upload) -> Tariff:
    tariff = read_tariff(file)
    if any(rule.reservation for rule in tariff.restrictions):
        raise BadFile(f"{file.name}: reservations are not billed, so remove the elements for them")
    for fault in faults_in(tariff):
        raise BadFile(f"{file.name}: {fault}")
    if not tariff.states_vat and (reason := await _why_vat_is_expected(db)):
        raise BadFile(f"{file.name}: its price components need a vat, since {reason}; give 0 for none")
    return tariff


async def later_versions(db: Db, tariff_id: int, after: datetime) -> list[Row]:
    """The versions that take over after a time, in order. Each has the time as `since`."""
    return await db.fetch(
        f"""select t.name, v.ocpi, v.terms, begins.at as since
            from (select distinct valid_from from tariff_versions where tariff_id = $1 and valid_from > $2) begins (at)
            join tariff_versions v on v.id = {version_sql("$1", "begins.at")} and v.valid_from = begins.at
            join tariffs t on t.id = v.tariff_id order by begins.at""",
        tariff_id,
        after,
    )


async def carry_forward(
    db: Db, tariff_id: int, before: TariffFlags, changed: TariffFlags, later: list[Row], now: datetime
) -> None:
    """Make the same change in each later version, which would otherwise undo it or be undone by it.

    A price that a version still to come has set for itself stays. One in the past gives way, as that is being mended.
    """
    for version in later:
        own: TariffFlags | None = version["terms"]
        if version["since"] > now:
            if own is None or own.get("currency") != (before | changed).get("currency"):
                return
            changed = {name: value for name, value in changed.items() if own.get(name) == before.get(name)}
        if own is not None:
            if changed:
                tariff = _built(version["name"], own | changed, now, version["since"])
                await add_version(db, tariff_id, tariff, own | changed, version["since"], now)
            before = own


def _built(name: str, flags: TariffFlags, now: datetime, later: datetime | None = None) -> Tariff:
    try:
        return tariff_from(flags, {"id": name[:36], "last_updated": f"{now:%Y-%m-%dT%H:%M:%SZ}"})
    except Invalid as error:
        if later:
            raise Invalid(f"in the version from {later:%Y-%m-%d %H:%M} UTC: {error}", field=error.field) from None
        raise


async def _why_vat_is_expected(db: Db) -> str | None:
    if await db.fetchval(f"select {LIABLE_FOR_VAT_SQL} from installation"):
        return "csms provider show has a VAT id or rate"
    with_vat = "select from tariff_versions where ocpi @? '$.elements[*].price_components[*].vat ? (@ > 0)'"
    return "we charge VAT in other prices" if await db.fetchval(f"select exists ({with_vat})") else None
