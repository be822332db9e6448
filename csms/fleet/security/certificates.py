"""Issuing client certificates to chargers, and checking whose a certificate is."""

from cryptography import x509

from csms.bus import Topic
from csms.common import logs
from csms.common.errors import BadValue
from csms.common.messages import Message
from csms.fleet.commands import CommandOutcome, CommandResult, DeliverCertificate
from csms.fleet.dispatch import send
from csms.fleet.security.ca import as_pem, common_name, fingerprint, load_authority
from csms.services import Services

CERTIFICATE_SETTLED = Topic[CommandResult]("charger.certificate-settled")
"""Keyed by charger: what became of its request for a certificate."""


async def sign(services: Services, charger_id: int, csr: str, *, is_renewal: bool) -> str | None:
    """Return a certificate for a charger's signing request, or None if it is refused.

    It is signed only if the operator has just asked for one, or the charger renews the one that it logged in with.
    """
    now = services.clock.now()
    query = "select ocpp_id, serial_number, certificate_wanted_until > $2 from chargers where id = $1"
    ((ocpp_id, serial_number, wanted),) = await services.pool.fetch(query, charger_id, now)
    authority = await load_authority(services.pool, services.provider_id, now)
    try:
        if not (wanted or is_renewal):
            raise BadValue("csr-not-requested")
        certificate = authority.certify_charger(csr, serial_number, now)
    except ValueError as error:
        logs.warning("signing request refused", charger=ocpp_id, cause=error)
        result = CommandResult(CommandOutcome.REFUSED, Message("charger-csr-refused", reason=error))
        services.bus.publish(CERTIFICATE_SETTLED, result, key=charger_id)
        return None
    query = "insert into certificates (fingerprint, charger_id, expires_at) values ($1, $2, $3)"
    await services.pool.execute(query, fingerprint(certificate), charger_id, certificate.not_valid_after_utc)
    logs.info("certificate issued", charger=ocpp_id)
    return as_pem(certificate)


async def deliver(services: Services, charger_id: int, certificate: str, request_id: int | None) -> None:
    """Send a charger its certificate, and announce the result."""
    result = await send(services, charger_id, DeliverCertificate(certificate, request_id))
    services.bus.publish(CERTIFICATE_SETTLED, result, key=charger_id)


async def belongs_to(
    services: Services, certificate: x509.Certificate, charger_id: int, serial_number: str | None
) -> bool:
    """Say whether a certificate, whose chain TLS has verified, is this charger's.

    Its common name is a serial number, which a charger can claim as it likes. So one from our own CA counts only for
    the charger that it was issued to.
    """
    now = services.clock.now()
    if certificate.issuer != (await load_authority(services.pool, services.provider_id, now)).certificate.subject:
        return serial_number is not None and common_name(certificate.subject) == serial_number
    query = "select true from certificates where fingerprint = $1 and charger_id = $2 and expires_at > $3"
    return bool(await services.pool.fetchval(query, fingerprint(certificate), charger_id, now))
