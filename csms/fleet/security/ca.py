"""Our own small certificate authority, for chargers' client certificates and for a server that has no other."""

import contextlib
import ipaddress
from datetime import datetime, timedelta
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, load_pem_private_key
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from csms.common.errors import BadValue
from csms.db.isolation.connections import across_owners
from csms.db.pool import Db

PublicKey = ec.EllipticCurvePublicKey | rsa.RSAPublicKey
PrivateKey = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey

_ROOT_DAYS, _LEAF_DAYS = 25 * 365, 2 * 365
_MIN_RSA_BITS, _MIN_CURVE_BITS = 2048, 224


class CertificateAuthority(NamedTuple):
    """Our root certificate and its private key."""

    certificate: x509.Certificate
    key: PrivateKey

    def certify_charger(self, csr_pem: str, serial_number: str | None, now: datetime) -> x509.Certificate:
        """Sign a charger's request for a client certificate. Raise `BadValue` for one that must be refused."""
        try:
            csr = x509.load_pem_x509_csr(csr_pem.encode())
            key, name = csr.public_key(), common_name(csr.subject)
        except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
            raise BadValue("csr-not-pem") from None
        if not isinstance(key, PublicKey) or not csr.is_signature_valid:
            raise BadValue("csr-not-self-signed")
        if key.key_size < (_MIN_RSA_BITS if isinstance(key, rsa.RSAPublicKey) else _MIN_CURVE_BITS):
            raise BadValue("csr-key-too-short")
        if name is None or (serial_number and name != serial_number):
            raise BadValue("csr-wrong-name")
        # No extension of the request is copied, so that it cannot pass for a server.
        return _sign(csr.subject, key, self.certificate.subject, self.key, now, [_CLIENT_ONLY])

    def certify_server(self, names: list[str], key: PrivateKey, now: datetime) -> x509.Certificate:
        """Issue a server certificate for these host names and IP addresses."""
        organisation = self.certificate.subject.get_attributes_for_oid(NameOID.ORGANIZATION_NAME)
        subject = x509.Name([*organisation, x509.NameAttribute(NameOID.COMMON_NAME, names[0][:64])])
        alternatives = x509.SubjectAlternativeName(map(_general_name, names))
        return _sign(subject, key.public_key(), self.certificate.subject, self.key, now, [alternatives])


_CLIENT_ONLY = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH])
"""Keeps a charger's certificate from passing for a server's.

OCPP advises against this extension. But without it, a client that falls back on the common name would take a charger
whose serial number is our host's name for us.
"""


async def load_authority(db: Db, provider_id: str, now: datetime) -> CertificateAuthority:
    """Return our certificate authority. It is created when it is first needed."""
    while (row := await db.fetchrow("select certificate, private_key from certificate_authority")) is None:
        key = new_curve_key()
        attributes = [(NameOID.ORGANIZATION_NAME, provider_id), (NameOID.COMMON_NAME, f"{provider_id} charger CA")]
        name = x509.Name([x509.NameAttribute(oid, value) for oid, value in attributes])
        root = _sign(name, key.public_key(), name, key, now, [], is_root=True)
        query = "insert into certificate_authority (certificate, private_key) values ($1, $2) on conflict do nothing"
        async with across_owners(db) as whole:
            await whole.execute(query, as_pem(root), key_as_pem(key))
    stored_key = load_pem_private_key(row["private_key"].encode(), None)
    assert isinstance(stored_key, PrivateKey)
    return CertificateAuthority(x509.load_pem_x509_certificate(row["certificate"].encode()), stored_key)


def new_curve_key() -> PrivateKey:
    """Generate an elliptic-curve key on P-256."""
    return ec.generate_private_key(ec.SECP256R1())


def new_rsa_key() -> PrivateKey:
    """Generate an RSA key."""
    return rsa.generate_private_key(65537, _MIN_RSA_BITS)


def as_pem(certificate: x509.Certificate) -> str:
    """Return a certificate in PEM form."""
    return certificate.public_bytes(Encoding.PEM).decode()


def key_as_pem(key: PrivateKey) -> str:
    """Return a private key in PEM form, unencrypted."""
    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode()


def fingerprint(certificate: x509.Certificate) -> bytes:
    """Return a certificate's SHA-256 fingerprint."""
    return certificate.fingerprint(hashes.SHA256())


def common_name(subject: x509.Name) -> str | None:
    """Return a subject's common name, or None unless it has exactly one."""
    names = subject.get_attributes_for_oid(NameOID.COMMON_NAME)
    return str(names[0].value) if len(names) == 1 else None


def _general_name(name: str) -> x509.GeneralName:
    with contextlib.suppress(ValueError):
        return x509.IPAddress(ipaddress.ip_address(name))
    return x509.DNSName(name.encode("idna").decode())


def _sign(
    subject: x509.Name,
    key: PublicKey,
    issuer: x509.Name,
    issuer_key: PrivateKey,
    now: datetime,
    extensions: list[x509.ExtensionType],
    *,
    is_root: bool = False,
) -> x509.Certificate:
    usage = x509.KeyUsage(
        digital_signature=not is_root,
        key_encipherment=isinstance(key, rsa.RSAPublicKey),
        key_cert_sign=is_root,
        crl_sign=is_root,
        content_commitment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    builder = (
        x509.CertificateBuilder(issuer, subject, key, x509.random_serial_number())
        .not_valid_before(now - timedelta(days=2))  # for a charger whose clock is behind
        .not_valid_after(now + timedelta(days=_ROOT_DAYS if is_root else _LEAF_DAYS))
        .add_extension(x509.BasicConstraints(ca=is_root, path_length=0 if is_root else None), critical=True)
        .add_extension(usage, critical=True)
    )
    identifiers = [
        x509.SubjectKeyIdentifier.from_public_key(key),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer_key.public_key()),
    ]
    for extension in [*identifiers, *extensions]:
        builder = builder.add_extension(extension, critical=False)
    return builder.sign(issuer_key, hashes.SHA256())
