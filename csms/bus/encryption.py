"""Encrypting messages, so that only the nodes of one installation can write or read them, and none is replayed."""

import os
import struct
import time
import zlib
from collections import OrderedDict
from collections.abc import Callable

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCMSIV

MAX_AGE_SECONDS = 30

_NONCE_BYTES, _COMPRESS_FROM_BYTES = 12, 64 * 1024
_HEADER = struct.Struct("!d?")  # when it was sent, and whether the rest is compressed


class MessageCipher:
    """Encrypts and decrypts messages.

    Commands may hold passwords, and whoever could forge or repeat one could raise a limit.
    """

    def __init__(self, key: bytes, now: Callable[[], float] = time.time) -> None:
        self._cipher, self._now = AESGCMSIV(key), now
        self._seen: OrderedDict[bytes, float] = OrderedDict()  # by nonce: when it will be too old anyway

    def encrypt(self, plain: bytes, purpose: bytes) -> bytes:
        """Encrypt a message. It decrypts only with the same `purpose`, such as the node that it is meant for."""
        nonce, is_long = os.urandom(_NONCE_BYTES), len(plain) >= _COMPRESS_FROM_BYTES
        content = _HEADER.pack(self._now(), is_long) + (zlib.compress(plain, 1) if is_long else plain)
        return nonce + self._cipher.encrypt(nonce, content, purpose)

    def decrypt(self, encrypted: bytes, purpose: bytes) -> bytes:
        """Decrypt a message. Raises ValueError if it is forged, too old or repeated."""
        nonce, now = nonce_of(encrypted), self._now()
        try:
            content = self._cipher.decrypt(nonce, encrypted[_NONCE_BYTES:], purpose)
        except InvalidTag:
            raise ValueError("a message was not from this installation, or not for this node") from None
        sent_at, is_compressed = _HEADER.unpack_from(content)
        if abs(now - sent_at) > MAX_AGE_SECONDS:
            raise ValueError(f"a message's time was over {MAX_AGE_SECONDS} s off; check the nodes' clocks")
        while self._seen and next(iter(self._seen.values())) < now:
            self._seen.popitem(last=False)
        if nonce in self._seen:
            raise ValueError("a message came twice")
        self._seen[nonce] = sent_at + MAX_AGE_SECONDS
        return zlib.decompress(content[_HEADER.size :]) if is_compressed else content[_HEADER.size :]


def nonce_of(encrypted: bytes) -> bytes:
    """Return the bytes that identify a message. A reply has them as its purpose, so it answers no other request."""
    return encrypted[:_NONCE_BYTES]
