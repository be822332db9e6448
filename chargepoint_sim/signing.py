"""A meter that signs its readings at the start and the end of a transaction, in OCMF."""

import base64
import hashlib
import json
from datetime import datetime

from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat


class SigningMeter:
    """One connector's meter. Its key follows from its serial number, so it outlasts a restart, and is no secret."""

    def __init__(self, serial: str) -> None:
        self.serial, self._records = serial, 0
        self._key = ec.derive_private_key(int.from_bytes(hashlib.sha224(serial.encode()).digest()), ec.SECP256R1())
        self.public_key = self._key.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo).hex()

    def signed_value(self, register_wh: float, timestamp: str, token: str, *, is_end: bool) -> dict[str, str]:
        """Return a reading as OCPP's `SignedMeterValueType`."""
        self._records += 1
        at = datetime.fromisoformat(timestamp)
        reading = {"TM": f"{at:%Y-%m-%dT%H:%M:%S},{at.microsecond // 1000:03}{at:%z} S", "TX": "E" if is_end else "B"}
        payload = json.dumps(
            {"FV": "1.0", "GI": "fairamp simulator", "PG": f"T{self._records}", "MS": self.serial}
            | {"IS": bool(token), "IT": "UNDEFINED" if token else "NONE", "ID": token}
            | {"RD": [reading | {"RV": register_wh, "RI": "1-b:1.8.0", "RU": "Wh", "EF": "", "ST": "G"}]}
        )
        signature = json.dumps({"SD": self._key.sign(payload.encode(), ec.ECDSA(SHA256())).hex()})
        return {
            "signedMeterData": base64.b64encode(f"OCMF|{payload}|{signature}".encode()).decode(),
            "signingMethod": "",
            "encodingMethod": "OCMF",
            "publicKey": base64.b64encode(f"oca:base16:asn1:{self.public_key}".encode()).decode(),
        }
