"""Firmware and logs. They are kept in the database, in parts, so that none is ever in memory whole."""

import hashlib
from collections.abc import AsyncIterator
from datetime import datetime

from csms.common.errors import BadFile
from csms.db.pool import Db
from csms.operations.declare import Download

MAX_FIRMWARE_BYTES, MAX_LOG_BYTES = 1024 * 2**20, 100 * 2**20

_PART_BYTES = 2**20


async def store(db: Db, name: str, charger_id: int | None, stream: AsyncIterator[bytes], now: datetime) -> int:
    """Store a stream as a file, and return its key. A file with a charger is a log, and any other is firmware.

    `db` should be the pool, so that no connection is held while a slow sender is waited for.
    """
    max_bytes = MAX_LOG_BYTES if charger_id else MAX_FIRMWARE_BYTES
    await db.execute("delete from files where bytes is null and added_at < $1::timestamptz - interval '1 day'", now)
    query = "insert into files (name, charger_id, added_at) values ($1, $2, $3) returning id"
    file_id: int = await db.fetchval(query, name, charger_id, now)
    size, digest = 0, hashlib.sha256()
    try:
        async for part in _split_into_parts(stream):
            if size + len(part) > max_bytes:
                raise BadFile("stored-file-too-large", name=name, mib=max_bytes >> 20)
            query = "insert into file_parts (file_id, number, content) values ($1, $2, $3)"
            await db.execute(query, file_id, size // _PART_BYTES, part)
            size += len(part)
            digest.update(part)
        if not size:
            raise BadFile("stored-file-empty", name=name)
    except Exception:
        await db.execute("delete from files where id = $1", file_id)
        raise
    await db.execute("update files set bytes = $2, sha256 = $3 where id = $1", file_id, size, digest.hexdigest())
    return file_id


async def open_file(db: Db, file_id: int) -> Download | None:
    """Return a stored file as a download, or None if it is missing or not yet whole."""
    row = await db.fetchrow("select name, bytes from files where id = $1 and bytes is not null", file_id)

    async def read(start: int, end: int) -> AsyncIterator[bytes]:
        for number in range(start // _PART_BYTES, -(-end // _PART_BYTES)):
            query = "select content from file_parts where file_id = $1 and number = $2"
            part = await db.fetchval(query, file_id, number)
            yield part[max(0, start - number * _PART_BYTES) : end - number * _PART_BYTES]

    return Download(row["name"], row["bytes"], read) if row else None


async def _split_into_parts(stream: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    buffer = bytearray()
    async for piece in stream:
        buffer += piece
        while len(buffer) >= _PART_BYTES:
            yield bytes(buffer[:_PART_BYTES])
            del buffer[:_PART_BYTES]
    if buffer:
        yield bytes(buffer)
