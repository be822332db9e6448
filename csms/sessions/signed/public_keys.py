"""Meters' public keys, and their signatures. A key is kept as upper-case hex of its DER, as on a meter's label."""

import base64
import contextlib
import re

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import encode_dss_signature
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat, load_der_public_key

MAX_KEY_LENGTH = 2500  # as in OCPP

# Those of OCMF, but for secp192k1, which `cryptography` lacks.
_CURVES = ec.SECP256R1(), ec.SECP256K1(), ec.BrainpoolP256R1(), ec.SECP192R1(), ec.SECP384R1(), ec.BrainpoolP384R1()
_DER_SEQUENCE = 0x30
_DECORATION = re.compile(r"-----[A-Z ]+-----|^\s*oca:\w+:\w+:|^\s*0x|[\s:-]")


def read_key(text: str) -> str | None:
    """Return the key in a text, or None if it holds none that we can use.

    It may be DER or a bare point, in hex, base64 or PEM. OCPP 2.x puts base64 around any of these once more.
    """
    if len(text) > MAX_KEY_LENGTH:
        return None
    for data in decodings(_DECORATION.sub("", text)):
        if key := _load(data):
            return key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo).hex().upper()
        if data and data.isascii() and (inner := read_key(data.decode())):
            return inner
    return None


def decodings(text: str) -> list[bytes]:
    """Return what a text stands for as hex and as base64, where it is valid as such."""
    found = []
    with contextlib.suppress(ValueError):
        found.append(bytes.fromhex(text))
    with contextlib.suppress(ValueError):
        found.append(base64.b64decode("".join(text.split()), validate=True))
    return found


def _load(data: bytes) -> ec.EllipticCurvePublicKey | None:
    with contextlib.suppress(ValueError, UnsupportedAlgorithm):
        key = load_der_public_key(data)
        return key if isinstance(key, ec.EllipticCurvePublicKey) else None
    for curve in _CURVES:  # a bare point names no curve, but lies on only one
        with contextlib.suppress(ValueError, UnsupportedAlgorithm):
            if len(point := data.rjust(len(data) | 1, b"\x04")) == curve.key_size // 4 + 1:
                return ec.EllipticCurvePublicKey.from_encoded_point(curve, point)
    return None


def has_signed(public_key: str, payload: bytes, signature: bytes) -> bool:
    """Return whether the signature, in DER or as its two bare numbers, is this key's for the payload."""
    key = _load(bytes.fromhex(public_key))
    if key is None:
        return False
    size, pairs = key.curve.key_size // 8, []
    # Some meters write numbers of a fixed width with no sign into the DER, which a strict reader refuses.
    if len(signature) > size and signature[0] == _DER_SEQUENCE:
        pairs.append((signature[4 : 4 + signature[3]], signature[6 + signature[3] :]))
    if len(signature) == 2 * size:
        pairs.append((signature[:size], signature[size:]))
    for r, s in pairs:
        with contextlib.suppress(InvalidSignature):
            key.verify(encode_dss_signature(int.from_bytes(r), int.from_bytes(s)), payload, ec.ECDSA(SHA256()))
            return True
    return False
