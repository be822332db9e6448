"""Sends email, through the outbox and one SMTP server."""

import secrets
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from email.headerregistry import Address
from email.message import EmailMessage
from email.utils import format_datetime, parseaddr
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

import aiosmtplib

from csms.common import logs
from csms.common.clock import Clock
from csms.common.errors import Conflict, Unavailable
from csms.common.messages import Message
from csms.common.text import printable
from csms.common.values import is_loopback
from csms.db.outbox import OutboxMessage, Receipt, nothing_to_store, post
from csms.db.pool import Db
from csms.db.secrets.vault import KeyLost, Vault
from csms.languages.codes import ENGLISH
from csms.settings import SMTP_PORTS, Settings

KIND = "email"  # of its outbox messages, which all share one lane of this name
_TIMEOUT_SECONDS = 30


class Attachment(NamedTuple):
    """A file in an email."""

    name: str
    content_type: str
    content: bytes


class Mail(NamedTuple):
    """An email in plain text."""

    to: str
    subject: str
    text: str
    language: str = ENGLISH
    provider: str = ""  # the sender's name, unless the settings give one
    attachments: Sequence[Attachment] = ()  # the outbox holds no files: such an email is written as it is sent
    is_from_owner: bool = False  # the name in the settings is then not the sender's


async def provider_name(db: Db) -> str:
    """Return the name that people know us by."""
    name: str = await db.fetchval("select provider_name()")
    return name


class Mailer:
    """Queues emails, and hands them to the SMTP server."""

    def __init__(self, settings: Settings, clock: Clock, vault: Vault) -> None:
        self._server = urlsplit(settings.smtp_url.get_secret_value()) if settings.smtp_url else None
        self._sender, self._clock, self._vault = settings.email_from or "", clock, vault
        self.is_set_up = self._server is not None

    async def post(self, db: Db, mail: Mail, lifetime: timedelta) -> None:
        """Queue an email. It is dropped if it cannot be sent within its lifetime.

        Its text may hold a link that signs in, so it waits encrypted.
        """
        assert not mail.attachments
        now, stored = self._clock.now(), mail._replace(text=self._vault.encrypt(mail.text))
        body = {"mail": [*stored], "id": secrets.token_hex(16), "posted": now.timestamp()}
        await post(db, OutboxMessage(KIND, KIND, body | {"until": (now + lifetime).timestamp()}), now)

    async def deliver(self, message: OutboxMessage) -> Receipt:
        """Send an email from the outbox. One that is too old, or is refused for good, is dropped."""
        body = message.body
        try:
            if self._clock.now().timestamp() > body["until"]:
                raise Conflict("mail-expired")
            mail = Mail(*body["mail"])
            mail = mail._replace(text=self._vault.decrypt(mail.text))
            await self.send(mail, body["id"], datetime.fromtimestamp(body["posted"], UTC))
        except (Conflict, KeyLost) as refusal:
            logs.warning("an email is dropped", cause=refusal)
        return nothing_to_store

    async def send(self, mail: Mail, message_id: str, written_at: datetime) -> None:
        """Send an email now. Raises `Conflict` if it will never be taken, and `Unavailable` if it may be later."""
        if (server := self._server) is None:
            raise Conflict("no-mail-server")
        try:
            await aiosmtplib.send(
                self._as_mime(mail, message_id, written_at),
                recipients=[mail.to],
                hostname=server.hostname,
                port=server.port or SMTP_PORTS[server.scheme],
                username=unquote(server.username) if server.username else None,
                password=unquote(server.password) if server.password else None,
                use_tls=server.scheme == "smtps",
                # Required, since an attacker on the network could hide the server's offer of STARTTLS.
                start_tls=server.scheme == "smtp" and not is_loopback(server.hostname),
                timeout=_TIMEOUT_SECONDS,
            )
        except aiosmtplib.SMTPRecipientsRefused as refusal:
            code = refusal.recipients[0].code  # its text would repeat the address
            raise _refused(code, Message("mail-recipient-refused", status=code)) from None
        except aiosmtplib.SMTPDataError as refusal:
            raise _refused(refusal.code, Message("mail-message-refused", status=refusal.code)) from None
        except aiosmtplib.SMTPAuthenticationError:
            raise Unavailable("mail-login-refused") from None
        except (aiosmtplib.SMTPException, OSError) as error:
            if isinstance(error, aiosmtplib.SMTPNotSupported) and not mail.to.isascii():
                raise Conflict("mail-address-not-ascii") from None
            raise Unavailable("mail-server-failed", reason=printable(str(error))[:200]) from None

    def _as_mime(self, mail: Mail, message_id: str, written_at: datetime) -> EmailMessage:
        message, (name, sender) = EmailMessage(), parseaddr(self._sender)
        user, _, domain = sender.rpartition("@")
        try:
            message["From"] = (
                self._sender if name and not mail.is_from_owner else Address(printable(mail.provider), user, domain)
            )
            message["To"], message["Subject"] = mail.to, printable(mail.subject)
        except (ValueError, LookupError, AttributeError):
            raise Conflict("mail-address-unwritable") from None
        message["Date"] = format_datetime(written_at)
        message["Message-ID"] = f"<{message_id}@{domain}>"
        message["Auto-Submitted"] = "auto-generated"  # so that nobody's holiday notice answers
        message.set_content(mail.text, cte="quoted-printable")
        for file in mail.attachments:
            maintype, subtype = file.content_type.split("/")
            message.add_attachment(file.content, maintype=maintype, subtype=subtype, filename=file.name)
        message["Content-Language"] = mail.language.replace("_", "-")
        return message


def _refused(code: int, reason: Message) -> Conflict | Unavailable:
    """Return the failure for an SMTP reply code. From 500 on, the refusal is final."""
    return Conflict(reason) if code >= 500 else Unavailable(reason)
