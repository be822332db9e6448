"""Which language a printed document is in. Every print operation takes `--language`, and asks here."""

from pydantic import Field

from csms.languages.choice import language_of, provider_language
from csms.languages.language import Language, load_language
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
        return load_language(asked.language)
    if public or ctx.principal.kind == "key":
        return await provider_language(ctx.db)
    return await language_of(ctx.db, ctx.principal.kind, ctx.principal.id)
