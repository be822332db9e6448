"""A visitor's receipts and credit notes: fetching one, and mailing them to the address given at the checkout."""

import secrets
from datetime import datetime, timedelta

from csms.billing.pdfs.store import stored_pdf
from csms.billing.transaction import AccountingTransaction
from csms.common import logs
from csms.common.errors import Conflict, NotFound
from csms.common.messages import Message
from csms.db.isolation.tables import PROVIDER
from csms.db.outbox import OutboxMessage, Receipt, nothing_to_store, post
from csms.db.pool import Row
from csms.db.secrets.vault import KeyLost
from csms.languages.choice import language_for
from csms.notifications import mail
from csms.notifications.mail import Attachment, Mail, Mailer
from csms.services import Services

KIND = "receipt-email"  # of its outbox messages
_LIFETIME = timedelta(days=7)


async def receipt_pdf(services: Services, visit_id: int, number: str) -> tuple[str, bytes]:
    """Return the file name and the PDF of one of a visit's documents."""
    query = "select invoiceid, id from invoices where card_payment_id = $1"
    if (invoice_id := {row[0]: row[1] for row in await services.pool.fetch(query, visit_id)}.get(number)) is None:
        raise NotFound("no-such-page")
    return await stored_pdf(services.pool, invoice_id, services.clock.now())


async def post_receipts(
    services: Services, tx: AccountingTransaction, invoice_ids: list[int], to: str, payment: Row
) -> None:
    """Queue an email for each new document. The address is stored nowhere else, and waits encrypted."""
    for invoice_id in invoice_ids:
        body = {"invoice_id": invoice_id, "visit_id": payment["id"], "to": services.vault.encrypt(to)}
        body |= {"id": secrets.token_hex(16), "posted": tx.now.isoformat()}
        await post(tx.db, OutboxMessage(mail.KIND, KIND, body), tx.now)


async def deliver_receipt(services: Services, mailer: Mailer, message: OutboxMessage) -> Receipt:
    """Send a receipt from the outbox. One that is too old, or is refused for good, is dropped."""
    body, now = message.body, services.clock.now()
    query = """select i.invoiceid, i.parties->'seller'->>'legal_name', v.charger, p.language, p.owner_id
               from invoices i, visits v join card_payments p using (id) where i.id = $1 and v.id = $2"""
    ((number, seller, charger, code, owner_id),) = await services.pool.fetch(
        query, body["invoice_id"], body["visit_id"]
    )
    try:
        if now > (posted := datetime.fromisoformat(body["posted"])) + _LIFETIME:
            raise Conflict("mail-expired")
        language, (name, pdf) = await language_for(code), await stored_pdf(services.pool, body["invoice_id"], now)
        subject = language.message(Message("receipt-mail-subject", charger=charger, number=number))
        text = language.message(Message("receipt-mail-text", number=number))
        attached = [Attachment(name, "application/pdf", pdf)]
        written = Mail(
            services.vault.decrypt(body["to"]), subject, text, language.code, seller, attached, owner_id != PROVIDER
        )
        await mailer.send(written, body["id"], posted)
    except (Conflict, KeyLost) as refusal:
        logs.warning("an email is dropped", cause=refusal)
    return nothing_to_store
