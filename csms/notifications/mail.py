"""Email, through the outbox and one SMTP server."""

import secrets
from datetime import UTC, datetime, timedelta
from email.message import EmailMessage
from email.utils import format_datetime, parseaddr
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

import aiosmtplib

from csms.common import logs
from csms.common.clock import Clock
from csms.common.errors import Conflict, Unavailable
from csms.common.text import printable
from csms.common.values import is_loopback
from csms.db.outbox import OutboxMessage, Receipt, post
from csms.db.pool import Db
from csms.notifications.webhooks import nothing_to_store
from csms.settings import SMTP_PORTS, Settings

KIND = "email"

_ANSWER_SECONDS = 30


class Mail(NamedTuple):
    to: str
    subject: str
    text: str


class Mailer:
    def __init__(self, settings: Settings, clock: Clock) -> None:
        self._server = urlsplit(settings.smtp_url.get_secret_value()) if settings.smtp_url else None
        self._sender, self._clock = settings.email_from or "", clock
        self.is_set_up = self._server is not None

    async def post(self, db: Db, mail: Mail, worth_sending_for: timedelta) -> None:
        now = self._clock.now()
        body = {"mail": [*mail], "id": secrets.token_hex(16), "posted": now.timestamp()}
        await post(db, OutboxMessage(KIND, KIND, body | {"until": (now + worth_sending_for).timestamp()}), now)

    async def deliver(self, letter: OutboxMessage) -> Receipt:
        body = letter.body
        try:
            if self._clock.now().timestamp() > body["until"]:
                raise Conflict("it could not be sent in time")
            await self.send(Mail(*body["mail"]), body["id"], datetime.fromtimestamp(body["posted"], UTC))
        except Conflict as refusal:
            logs.warning("an email is dropped", cause=refusal)
        return nothing_to_store

    async def send(self, mail: Mail, message_id: str, written_at: datetime) -> None:
        """Raises `Conflict` if this message will never be taken, and `Unavailable` if it may be later."""
        if (server := self._server) is None:
            raise Conflict("no mail server is set; give csms serve --smtp-url and --email-from")
        try:
            await aiosmtplib.send(
                self._message(mail, message_id, written_at),
                recipients=[mail.to],
                hostname=server.hostname,
                port=server.port or SMTP_PORTS[server.scheme],
                username=unquote(server.username) if server.username else None,
                password=unquote(server.password) if server.password else None,
                use_tls=server.scheme == "smtps",
                # Demanded, since whoever is on the path could hide a server's offer of it.
                start_tls=server.scheme == "smtp" and not is_loopback(server.hostname),
                timeout=_ANSWER_SECONDS,
            )
        except aiosmtplib.SMTPRecipientsRefused as refusal:
            code = refusal.recipients[0].code  # its words would repeat the address
            raise _refused(code, f"the mail server refuses the recipient with code {code}") from None
        except aiosmtplib.SMTPDataError as refusal:
            raise _refused(refusal.code, f"the mail server refuses the message with code {refusal.code}") from None
        except aiosmtplib.SMTPAuthenticationError:
            raise Unavailable("the mail server refuses the name or the password in --smtp-url") from None
        except (aiosmtplib.SMTPException, OSError) as error:
            if isinstance(error, aiosmtplib.SMTPNotSupported) and not mail.to.isascii():
                raise Conflict("the mail server takes only addresses in ASCII") from None
            raise Unavailable(f"the mail server: {printable(str(error))[:200]}") from None

    def _message(self, mail: Mail, message_id: str, written_at: datetime) -> EmailMessage:
        message = EmailMessage()
        try:
            message["From"], message["To"], message["Subject"] = self._sender, mail.to, printable(mail.subject)
        except (ValueError, LookupError, AttributeError):
            raise Conflict("the address cannot be written in a message") from None
        message["Date"] = format_datetime(written_at)
        message["Message-ID"] = f"<{message_id}@{parseaddr(self._sender)[1].rpartition('@')[2]}>"
        message["Auto-Submitted"] = "auto-generated"  # so that nobody's holiday notice answers
        message.set_content(mail.text, cte="quoted-printable")
        return message


def _refused(code: int, cause: str) -> Conflict | Unavailable:
    return Conflict(cause) if code >= 500 else Unavailable(cause)
