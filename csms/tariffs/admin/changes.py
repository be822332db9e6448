"""Builds new versions of a tariff from flags or a file, so that a change alters what was given and nothing else."""

from datetime import datetime
from typing import Any

from csms.common.errors import BadFile, Invalid
from csms.common.messages import Message
from csms.db.pool import Db, Row
from csms.operations.upload import Upload
from csms.tariffs.json_files import read_tariff
from csms.tariffs.ocpi import Tariff
from csms.tariffs.plausibility import implausible_terms
from csms.tariffs.seller import own_seller
from csms.tariffs.simple_tariffs import tariff_from
from csms.tariffs.versions import add_version, version_sql

TariffFlags = dict[str, Any]  # the fields of `SimpleTariff`, as JSON


async def tariff_from_flags(db: Db, name: str, flags: TariffFlags, now: datetime) -> Tariff:
    """Return the tariff for a command's flags. It must state its VAT if we seem to charge VAT."""
    tariff = _build(name, flags, now)
    if not tariff.states_vat and (reason := await _why_vat_is_expected(db)):
        raise Invalid("tariff-needs-vat", reason=reason, field="vat")
    return tariff


async def tariff_from_file(db: Db, file: Upload) -> Tariff:
    """Return the tariff in an OCPI file, if we can bill by it and its prices are plausible."""
    tariff = read_tariff(file)
    if any(rule.reservation for rule in tariff.restrictions):
        raise BadFile("tariff-file-has-reservations", file=file.name)
    for fault in implausible_terms(tariff):
        raise BadFile("error-in", place=file.name, reason=fault)
    if not tariff.states_vat and (reason := await _why_vat_is_expected(db)):
        raise BadFile("tariff-file-needs-vat", file=file.name, reason=reason)
    return tariff


async def later_versions(db: Db, tariff_id: int, after: datetime) -> list[Row]:
    """Return the versions that take over after a time, in order. Each has the time when it does as `since`."""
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

    A price that a future version has set for itself stays. One in a past version is replaced, since the change
    is then a correction of the past.
    """
    for version in later:
        stored: TariffFlags | None = version["terms"]
        if version["since"] > now:
            if stored is None or stored.get("currency") != (before | changed).get("currency"):
                return
            changed = {name: value for name, value in changed.items() if stored.get(name) == before.get(name)}
        if stored is not None:
            if changed:
                tariff = _build(version["name"], stored | changed, now, version["since"])
                await add_version(db, tariff_id, tariff, stored | changed, version["since"], now)
            before = stored


def _build(name: str, flags: TariffFlags, now: datetime, later: datetime | None = None) -> Tariff:
    try:
        return tariff_from(flags, {"id": name[:36], "last_updated": f"{now:%Y-%m-%dT%H:%M:%SZ}"})
    except Invalid as error:
        if later:
            raise Invalid("tariff-later-version-fault", since=later, reason=error, field=error.field) from None
        raise


async def _why_vat_is_expected(db: Db) -> Message | None:
    """Return the reason to think that a tariff without VAT is a slip, if there is one."""
    if (seller := await own_seller(db)).liable_for_vat:
        return Message("vat-expected-of-provider")
    with_vat = """select true from tariff_versions v join tariffs t on t.id = v.tariff_id
                  where t.owner_id = $1 and ocpi @? '$.elements[*].price_components[*].vat ? (@ > 0)' limit 1"""
    return Message("vat-expected-by-other-prices") if await db.fetchval(with_vat, seller.owner_id) else None
