"""Which language a printed document is in. Every print operation takes `--language`, and asks here."""

from pydantic import Field

from csms.db.pool import Db
from csms.languages.choice import language_for, language_of, language_sql, provider_language
from csms.languages.language import Language
from csms.operations.declare import Context, Input
from csms.operations.fields import LanguageCode


class InLanguage(Input):
    """The language that a document is asked for in."""

    language: LanguageCode | None = Field(
        None, description="The language to print in, such as de. By default, that of whom it is for."
    )


async def document_language(ctx: Context, asked: InLanguage, *, public: bool = False) -> Language:
    """Return the language that was asked for, else the caller's. An API key has the provider's.

    So has a `public` document, such as a label on a charger, which is not for the one who prints it.
    """
    if asked.language:
        return await language_for(asked.language)
    if public or ctx.principal.kind == "key":
        return await provider_language(ctx.db)
    return await language_of(ctx.db, ctx.principal.kind, ctx.principal.id)


async def driver_languages(db: Db, asked: InLanguage, driver_ids: list[int]) -> dict[int, Language]:
    """Return the language of a document for each of these drivers: the one that was asked for, else their own."""
    rows = await db.fetch(f"select d.id, {language_sql('d')} from drivers d where d.id = any($1)", driver_ids)
    return {driver_id: await language_for(asked.language or own) for driver_id, own in rows}
