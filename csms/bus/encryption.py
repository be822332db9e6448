"""Messages as bytes that only the nodes of one installation can write or read, and that count only once."""

import os
import struct
import time
import zlib
from collections import OrderedDict
from collections.abc import Callable

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCMSIV

FRESH_SECONDS = 30

_NONCE_BYTES, _COMPRESS_FROM = 12, 64 * 1024
_HEAD = struct.Struct("!d?")  # when it was sent, and whether the rest is compressed


class MessageCipher:
    """Commands may hold passwords, and whoever could forge or repeat one could raise a limit."""

    def __init__(self, key: bytes, now: Callable[[], float] = time.time) -> None:
        self._cipher, self._now = AESGCMSIV(key), now
        self._opened: OrderedDict[bytes, float] = OrderedDict()  # by nonce: when it will be too old anyway

    def close(self, plain: bytes, purpose: bytes) -> bytes:
        """It opens only for the same `purpose`, such as the node that it is meant for."""
        nonce, is_long = os.urandom(_NONCE_BYTES), len(plain) >= _COMPRESS_FROM
        content = _HEAD.pack(self._now(), is_long) + (zlib.compress(plain, 1) if is_long else plain)
        return nonce + self._cipher.encrypt(nonce, content, purpose)

    def open(self, sealed: bytes, purpose: bytes) -> bytes:
        """Raises ValueError."""
        nonce, now = nonce_of(sealed), self._now()
        try:
            content = self._cipher.decrypt(nonce, sealed[_NONCE_BYTES:], purpose)
        except InvalidTag:
            raise ValueError("a message was not from this installation, or not for this node") from None
        sent_at, is_compressed = _HEAD.unpack_from(content)
        if abs(now - sent_at) > FRESH_SECONDS:
            raise ValueError(f"a message's time was over {FRESH_SECONDS} s off; check the nodes' clocks")
        while self._opened and next(iter(self._opened.values())) < now:
            self._opened.popitem(last=False)
        if nonce in self._opened:
            raise ValueError("a message came twice")
        self._opened[nonce] = sent_at + FRESH_SECONDS
        return zlib.decompress(content[_HEAD.size :]) if is_compressed else content[_HEAD.size :]


def nonce_of(sealed: bytes) -> bytes:
    """What tells it from every other message. A reply is sealed for that, so that it answers no other request."""
    return sealed[:_NONCE_BYTES]
