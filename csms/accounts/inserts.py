"""Inserting rows whose values are given by column name."""

from collections.abc import Mapping, Sequence

from csms.db.pool import Db


async def insert_rows(db: Db, table: str, rows: Sequence[Mapping[str, object]]) -> list[int]:
    """Insert rows that all have the same columns, and return their ids in order. Never pass a name from outside."""
    if not rows:
        return []
    columns, places = ", ".join(rows[0]), ", ".join(f"${n + 1}" for n in range(len(rows[0])))
    insert = f"insert into {table} ({columns}) values ({places}) returning id"
    return [key for (key,) in await db.fetchmany(insert, [[row[column] for column in rows[0]] for row in rows])]
