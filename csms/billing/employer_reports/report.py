"""A driver's own charges in a month, as rows, as a page to print and as CSV."""

from datetime import date, datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from pydantic import Field

from csms.billing.admin.statements import kwh
from csms.billing.documents.rendering import printable_page
from csms.billing.transaction import first_open_month
from csms.billing.views import CHARGED_BY_SQL, bill_rows
from csms.db.installation import provider_zone
from csms.db.pool import Db
from csms.languages.language import Language
from csms.operations.declare import Download, Output
from csms.operations.fields import Money
from csms.tabular.export import as_csv
from csms.tariffs.seller import seller_of


class ReportedCharge(Output):
    """One charge. Negative amounts cancel a charge of an earlier month."""

    started_at: datetime = Field(description="In the time zone of the place.")
    ended_at: datetime
    place: str = Field(description="The site, or the peer at whose charger it was.")
    charger: str
    kwh: Money
    net: Money
    vat: Money
    gross: Money
    currency: str


class EmployerReport(NamedTuple):
    """A report to mail: to the driver if they have an address, and to their employer."""

    recipients: list[str]
    files: list[Download]


async def reported_charges(db: Db, driver_id: int, month: date) -> list[ReportedCharge]:
    """Return what was billed in a month for a driver's own charging, whoever pays it."""
    bills = await bill_rows(db, f"{CHARGED_BY_SQL} and b.month = $2 order by started_at, b.id", driver_id, month)
    own_zone, in_month, charges = await provider_zone(db), {bill["id"] for bill in bills}, []
    for bill in bills:
        if bill["credits"] not in in_month and bill["credited_by"] not in in_month:  # the two cancel out
            zone = ZoneInfo(bill["timezone"]) if bill["timezone"] else own_zone
            times = {name: bill[name].astimezone(zone) for name in ("started_at", "ended_at")}
            place = bill["site"] or bill["peer_name"] or ""
            charges.append(ReportedCharge(**{**bill, **times}, place=place, kwh=kwh(bill["energy_wh"])))
    return charges


async def report_page(db: Db, driver_id: int, month: date, language: Language) -> Download:
    """Return a month's report as a page to print."""
    (driver,) = await db.fetch("select name, address, owner_id from drivers where id = $1", driver_id)
    values = {
        "driver": driver,
        "us": await seller_of(db, driver["owner_id"]),
        "charges": await reported_charges(db, driver_id, month),
        "provisional": month >= await first_open_month(db, driver["owner_id"]),
    }
    page = await printable_page(__package__, "report", language, month=month, **values)
    return page._replace(name=f"charging-{month:%Y-%m}.html")


def report_csv(charges: list[ReportedCharge], month: date) -> Download:
    """Return a month's report for a spreadsheet."""
    text = as_csv([charge.model_dump(mode="json") for charge in charges])
    return Download.of(f"charging-{month:%Y-%m}.csv", text.encode())


async def employer_report(db: Db, driver_id: int, month: date, language: Language) -> EmployerReport | None:
    """Return the report to mail for a month. There is none without an employer's address, or without a charge."""
    (addresses,) = await db.fetch("select email, employer_email from drivers where id = $1", driver_id)
    if not addresses["employer_email"] or not (charges := await reported_charges(db, driver_id, month)):
        return None
    files = [await report_page(db, driver_id, month, language), report_csv(charges, month)]
    return EmployerReport([*dict.fromkeys(filter(None, addresses))], files)
