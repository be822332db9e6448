"""What the emails about invoices share: their lane in the outbox, their sender and recipient, and how to pay."""

import secrets
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, date, datetime, timedelta
from typing import Any, NamedTuple

from stdnum import iban

from csms.common import logs
from csms.common.errors import Conflict
from csms.common.messages import Message
from csms.db.installation import provider_zone
from csms.db.outbox import OutboxMessage
from csms.db.pool import Db, Row
from csms.languages.choice import language_for, language_sql
from csms.languages.language import Language
from csms.notifications.mail import Attachment, Mail, Mailer
from csms.services import Services
from csms.tariffs.seller import PROVIDER, Seller, seller_of

LANE = "invoice email"  # of their own, so that thousands hold up no sign-in and no alert
_LIFETIME = timedelta(days=7)


class Recipient(NamedTuple):
    """A driver to write to, and the seller in whose name."""

    email: str | None
    language: Language
    seller: Seller
    seller_name: str

    def mail(self, subject: Message, paragraphs: Sequence[Message], attachments: Sequence[Attachment] = ()) -> Mail:
        """Word an email to them."""
        words, is_provider = self.language.message, self.seller.owner_id == PROVIDER
        text = "\n\n".join([*map(words, paragraphs), self.seller_name]) + "\n"
        return Mail(
            self.email or "", words(subject), text, self.language.code, self.seller_name, attachments, not is_provider
        )

    def how_to_pay(self) -> Message:
        """Return the request for a transfer."""
        account = iban.format(self.seller.iban) if self.seller.iban else self.seller.payment_details
        return Message("mail-pay-to", account=account) if account else Message("mail-pay")

    def owed(self, invoice: Mapping[str, Any] | Row) -> Message:
        """Return what to pay for an invoice, by when, and with which reference."""
        amount, day = self.language.money(invoice["owed"], invoice["currency"]), self.language.day(invoice["due_on"])
        number, reference = invoice["number"], invoice["payment_reference"]
        return Message("mail-owed", number=number, amount=amount, day=day, reference=reference)


async def find_recipient(db: Db, driver_id: int) -> Recipient:
    """Return a driver as a recipient."""
    ((email, language, owner_id, name),) = await db.fetch(
        f"""select d.email, {language_sql("d")}, owner_id, seller_name(owner_id) from drivers d where id = $1""",
        driver_id,
    )
    return Recipient(email, await language_for(language), await seller_of(db, owner_id), name)


async def local_day(db: Db, now: datetime) -> date:
    """Return the day in the time zone of the accounts."""
    return now.astimezone(await provider_zone(db)).date()


async def post_letters(db: Db, kind: str, keys: Iterable[int], now: datetime) -> None:
    """Queue an email of this kind about each of these ids, unless one waits already."""
    insert = """insert into outbox (lane, kind, body, posted_at, due_at)
                select $1, $2, jsonb_build_object('key', key, 'id', $4 || '.' || key, 'posted', $5::float8), $6, $6
                from (select unnest($3::bigint[])
                      except select (body->>'key')::bigint from outbox where lane = $1 and kind = $2) wanted (key)
                order by key"""
    if wanted := [*keys]:
        await db.execute(insert, LANE, kind, wanted, secrets.token_hex(16), now.timestamp(), now)


async def send_letter(services: Services, mailer: Mailer, message: OutboxMessage, mail: Mail) -> Message | None:
    """Send an email, or return why it never will be. Raises `Unavailable` if it may be later."""
    now = services.clock.now()
    if not mail.to:
        return Message("mail-no-address")
    try:
        if now > datetime.fromtimestamp(message.body["posted"], UTC) + _LIFETIME:
            raise Conflict("mail-expired")
        await mailer.send(mail, message.body["id"], now)
    except Conflict as refusal:
        logs.warning("an email is dropped", cause=refusal)
        return refusal.message
    return None
