"""Slow hashes, for passwords that a person chose. New ones are Argon2id, and every older format is still read.

These functions block, so call them in a thread.
"""

import hashlib
import hmac

import argon2
import bcrypt

Cost = tuple[int, int]  # Argon2's passes, and its memory in KiB

ARGON2 = b"$argon2"


def make(secret: bytes, cost: Cost) -> bytes:
    """Return a salted hash, which records its own cost."""
    return argon2.PasswordHasher(*cost, parallelism=1).hash(secret).encode()


def is_outdated(stored: bytes, cost: Cost) -> bool:
    """Return whether a hash has an older format or another cost."""
    return not stored.startswith(ARGON2) or argon2.PasswordHasher(*cost, parallelism=1).check_needs_rehash(stored)


def matches(secret: bytes, stored: bytes) -> bool:
    """Return whether a hash, in any format, was made from the secret."""
    if stored.startswith(ARGON2):
        try:
            return argon2.PasswordHasher().verify(stored, secret)
        except argon2.exceptions.VerifyMismatchError:
            return False
    if stored.startswith(b"$2"):  # imported from SteVe
        return bcrypt.checkpw(secret[:72], stored)
    head, digest = stored[:-64], stored[-64:]
    if head.startswith(b"scrypt:"):  # a charger's, with no cost in it
        log_n, r, p, salt = 14, 8, 1, head[-16:]
    elif head.startswith(b"scrypt"):  # a user's, with the cost after that word
        log_n, r, p, salt = head[6], head[7], head[8], head
    else:  # a charger's, from behind a quick check
        log_n, r, p, salt = head[0], head[1], 1, head[-16:]
    return hmac.compare_digest(hashlib.scrypt(secret, salt=salt, n=2**log_n, r=r, p=p, maxmem=2**28), digest)
