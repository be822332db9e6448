"""Which language a person gets: the one that they chose, else their browser's, else the provider's.

A browser's language is stored when it changes, so that emails and statements are in the language of the pages.
"""

import asyncio
from typing import Literal

from csms.db.pool import Db
from csms.languages.language import Language, is_loaded, load_language

PersonKind = Literal["user", "driver"]


def language_sql(person: str) -> str:
    """Return SQL for the code of a person's language, by the alias of their row. With no row, it is the provider's."""
    return f"coalesce({person}.language, {person}.browser_language, (select language from installation))"


async def language_for(code: str | None) -> Language:
    """Return a language by its code. The first time, a thread reads it, since that would hold up every charger."""
    return load_language(code) if is_loaded(code) else await asyncio.to_thread(load_language, code)


async def language_of(db: Db, kind: PersonKind, person_id: int | None) -> Language:
    """Return the language of a user or a driver. With None, return the provider's."""
    query = f"select {language_sql('p')} from installation left join {kind}s p on p.id = $1"
    return await language_for(await db.fetchval(query, person_id))


async def provider_language(db: Db) -> Language:
    """Return the provider's language."""
    return await language_for(await db.fetchval("select language from installation"))


async def choose_language(db: Db, kind: PersonKind, person_id: int, code: str | None) -> None:
    """Store a person's choice. With None, their browser decides again."""
    await db.execute(f"update {kind}s set language = $2 where id = $1", person_id, code)


async def record_browser_language(db: Db, kind: PersonKind, person_id: int, code: str | None) -> None:
    """Store the language that a person's browser asks for, or None if we have none of those."""
    await db.execute(f"update {kind}s set browser_language = $2 where id = $1", person_id, code)
