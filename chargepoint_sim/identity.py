"""How a charger proves who it is, and checks its server."""

import base64
import hashlib
import ssl
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat
from cryptography.x509.oid import NameOID


@dataclass
class Identity:
    """A charger's password, its client certificate, and the root certificates that it trusts."""

    password: str | None = None
    roots: list[str] = field(default_factory=list)  # PEM; with none, the system's are trusted
    certificate: str | None = None  # PEM, with its key
    _new_key: ec.EllipticCurvePrivateKey | None = None

    def headers(self, charger_id: str, *, as_bytes: bool) -> dict[str, str]:
        """Return the header for HTTP Basic. With `as_bytes`, a hex password is sent as the bytes that it stands for."""
        if not self.password:
            return {}
        password = bytes.fromhex(self.password) if as_bytes else self.password.encode()
        return {"Authorization": "Basic " + base64.b64encode(f"{charger_id}:".encode() + password).decode()}

    def tls(self) -> ssl.SSLContext:
        """Return a TLS context with these roots and this client certificate."""
        context = ssl.create_default_context(cadata="".join(self.roots) or None)
        if self.certificate:
            with tempfile.TemporaryDirectory() as folder:
                Path(folder, "own.pem").write_text(self.certificate)
                context.load_cert_chain(Path(folder, "own.pem"))
        return context

    def signing_request(self, serial_number: str) -> str:
        """Make a new key, and return a certificate signing request for it as PEM."""
        self._new_key = ec.generate_private_key(ec.SECP256R1())
        attributes = [(NameOID.ORGANIZATION_NAME, "Simulated operator"), (NameOID.COMMON_NAME, serial_number)]
        subject = x509.Name([x509.NameAttribute(oid, value) for oid, value in attributes])
        request = x509.CertificateSigningRequestBuilder(subject).sign(self._new_key, hashes.SHA256())
        return request.public_bytes(Encoding.PEM).decode()

    def take_certificate(self, chain: str) -> bool:
        """Use a signed certificate if it is for the newest key, and return whether it is."""
        key = self._new_key
        if key is None or x509.load_pem_x509_certificate(chain.encode()).public_key() != key.public_key():
            return False
        self.certificate = chain + key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode()
        return True

    def root_ids(self) -> list[dict[str, str]]:
        """Return OCPP's hash data for each trusted root."""
        return [_hash_data(root) for root in self.roots]

    def delete_root(self, hash_data: dict[str, str]) -> bool:
        """Stop trusting a root, and return whether it was there."""
        before, self.roots = self.roots, [root for root in self.roots if _hash_data(root) != hash_data]
        return len(before) > len(self.roots)


def _hash_data(root: str) -> dict[str, str]:
    certificate = x509.load_pem_x509_certificate(root.encode())
    key = certificate.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    return {
        "hash_algorithm": "SHA256",
        "issuer_name_hash": hashlib.sha256(certificate.issuer.public_bytes()).hexdigest(),
        "issuer_key_hash": hashlib.sha256(key).hexdigest(),
        "serial_number": f"{certificate.serial_number:x}",
    }
