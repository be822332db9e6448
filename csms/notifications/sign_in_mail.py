"""The email that signs a driver in. It is written only as it is sent, to the address that the driver has then."""

import secrets
from typing import NamedTuple

import orjson

from csms.common import logs
from csms.common.errors import Conflict
from csms.common.messages import Message
from csms.db.outbox import OutboxMessage, Receipt, nothing_to_store, post
from csms.db.pool import Db
from csms.db.secrets.vault import KeyLost
from csms.languages.choice import language_for
from csms.notifications import mail
from csms.notifications.mail import Mail, Mailer
from csms.services import Services

KIND = "sign-in email"


class SignInMail(NamedTuple):
    """What a sign-in email needs. It waits in the outbox, encrypted."""

    request_id: int
    link_secret: str
    code: str
    minutes: int  # for which the two work
    language: str | None  # of the browser that asked


async def post_sign_in_mail(services: Services, db: Db, wanted: SignInMail) -> None:
    """Queue a sign-in email."""
    body = {"secret": services.vault.encrypt(orjson.dumps([*wanted]).decode()), "id": secrets.token_hex(16)}
    await post(db, OutboxMessage(mail.KIND, KIND, body), services.clock.now())


async def deliver_sign_in_mail(services: Services, mailer: Mailer, message: OutboxMessage) -> Receipt:
    """Send a sign-in email from the outbox, unless it has expired or no driver has the address."""
    try:
        if written := await _write(services, SignInMail(*orjson.loads(services.vault.decrypt(message.body["secret"])))):
            await mailer.send(written, message.body["id"], services.clock.now())
    except (Conflict, KeyLost) as refusal:
        logs.warning("an email is dropped", cause=refusal)
    return nothing_to_store


async def _write(services: Services, wanted: SignInMail) -> Mail | None:
    query = """select d.email, seller_name(d.owner_id), coalesce(d.language, $3, d.browser_language, i.language)
               from driver_sign_in_requests r join drivers d on d.id = any(r.driver_ids), installation i
               where r.id = $1 and r.expires_at > $2 and d.email is not null order by d.language is null, d.id"""
    found = await services.pool.fetchrow(query, wanted.request_id, services.clock.now(), wanted.language)
    if found is None:
        return None
    address, provider, language = found[0], found[1], await language_for(found[2])
    link, half = f"{services.addresses.public_url}me/sign-in/link/{wanted.link_secret}", len(wanted.code) // 2
    values = {"link": link, "code": f"{wanted.code[:half]} {wanted.code[half:]}", "minutes": wanted.minutes}
    subject = language.message(Message("sign-in-mail-subject", provider=provider))
    text = language.message(Message("sign-in-mail-text", provider=provider, **values))
    return Mail(address, subject, text, language.code, provider)
