"""The monthly report of a company car. The employer gets it alone, and the driver with their invoice."""

import mimetypes
from collections.abc import Sequence
from datetime import date, datetime

from csms.billing.employer_reports.report import employer_report
from csms.common.messages import Message
from csms.db.outbox import OutboxMessage, Receipt, nothing_to_store
from csms.db.pool import Db
from csms.languages.language import Language
from csms.notifications.invoices.letters import find_recipient, post_letters, send_letter
from csms.notifications.mail import Attachment, Mailer
from csms.services import Services

KIND = "employer's report email"
_CHARGED_BY = "drivers d on d.id = coalesce(b.charged_by_id, b.driver_id)"


async def report_files(db: Db, driver_id: int, month: date, language: Language) -> list[Attachment]:
    """Return a driver's report for a month, or nothing if they have none."""
    report, files = await employer_report(db, driver_id, month, language), []
    for file in report.files if report else ():
        content = b"".join([part async for part in file.read(0, file.size)])
        files.append(Attachment(file.name, mimetypes.types_map["." + file.name.rpartition(".")[2]], content))
    return files


async def queue_reports(db: Db, invoice_ids: Sequence[int], now: datetime) -> None:
    """Queue a report for each company car on these invoices. One of its bills names the driver and the month."""
    query = f"""select min(b.id) from invoice_bills join bills b on b.id = bill_id join {_CHARGED_BY}
                where invoice_id = any($1) and d.employer_email is not null group by d.id, b.month"""
    await post_letters(db, KIND, [key for (key,) in await db.fetch(query, invoice_ids)], now)


async def deliver_report(services: Services, mailer: Mailer, message: OutboxMessage) -> Receipt:
    """Send a report to the employer."""
    db = services.pool
    query = f"select d.id, d.name, d.employer_email, b.month from bills b join {_CHARGED_BY} where b.id = $1"
    ((driver_id, name, address, month),) = await db.fetch(query, message.body["key"])
    to = (await find_recipient(db, driver_id))._replace(email=address)
    if files := await report_files(db, driver_id, month, to.language):
        subject = Message("mail-report", driver=name, month=to.language.month(month))
        await send_letter(services, mailer, message, to.mail(subject, [subject], files))
    return nothing_to_store
