"""OCMF records for tests, written from the specification."""

import json

from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat


def reading(kind, kwh, hour=10, **fields):
    usual = {"TM": f"2026-11-02T{hour:02}:00:00,000+0100 S", "RI": "1-b:1.8.0", "RU": "kWh", "EF": "", "ST": "G"}
    return usual | {"TX": kind, "RV": kwh} | fields


class Meter:
    def __init__(self, serial="M1", curve=None):
        self.private, self.serial, self.page = ec.generate_private_key(curve or ec.SECP256R1()), serial, 0
        self.public = self.private.public_key()
        self.key = self.public.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo).hex().upper()

    def record(self, *readings, **fields):
        self.page += 1
        usual = {"FV": "1.0", "PG": f"T{self.page}", "MS": self.serial, "IS": True, "IT": "LOCAL", "ID": "T0"}
        payload = json.dumps(usual | fields | {"RD": readings}, ensure_ascii=False)
        signature = self.private.sign(payload.encode(), ec.ECDSA(SHA256())).hex()
        return f'OCMF|{payload}|{{"SA":"ECDSA-{self.public.curve.name}-SHA256","SD":"{signature}"}}'

    def pair(self, begin, end):
        return [self.record(reading("B", begin)), self.record(reading("E", end, 11))]

    def with_key(self, records):
        return [json.dumps({"signedMeterData": record, "publicKey": self.key}) for record in records]
