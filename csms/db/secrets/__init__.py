"""Secrets in the database.

Those that we only check are hashed (`hashing`, `slow_hashes`). Those that we must read again are encrypted (`vault`)
with the secret key in the data directory, which nodes hand to each other (`key_sharing`).
"""
