"""Backing up and restoring the database.

`commands` finds or starts the database for `csms backup` and `csms restore`. `create` writes a snapshot of it to an
`archive`. `restore` loads an archive into an empty database, and `post_restore` allows for what has happened since the
backup. `plain_copy` copies an archive with its secrets decrypted.
"""
