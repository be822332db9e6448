"""Messages as bytes that only the nodes of one installation can write or read."""

import os
import pickle
import zlib
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCMSIV

_NONCE_BYTES, _COMPRESS_FROM = 12, 64 * 1024


class Seal:
    """Commands may hold passwords, and whoever could forge one could raise a limit."""

    def __init__(self, key: bytes) -> None:
        self._cipher = AESGCMSIV(key)

    def close(self, message: object) -> bytes:
        plain, nonce = pickle.dumps(message), os.urandom(_NONCE_BYTES)
        plain = zlib.compress(plain, 1) if len(plain) >= _COMPRESS_FROM else plain
        return nonce + self._cipher.encrypt(nonce, plain, None)

    def open(self, sealed: bytes) -> Any:
        """Nothing is unpickled until it is known to be our own. Raises ValueError."""
        try:
            plain = self._cipher.decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], None)
        except InvalidTag:
            raise ValueError("it is not from this installation") from None
        return pickle.loads(plain if plain.startswith(pickle.PROTO) else zlib.decompress(plain))
