"""Rendering pages that stand alone, with no script and nothing to fetch. A browser prints them or saves a PDF."""

import asyncio
import functools
from decimal import Decimal

import jinja2

from csms.languages.language import Language
from csms.languages.templates import translating_environment
from csms.operations.declare import Download


@functools.cache
def _templates(package: str, language: Language) -> jinja2.Environment:
    loader = jinja2.ChoiceLoader([*map(jinja2.PackageLoader, (package, __package__))])
    environment = translating_environment(loader, language)
    environment.finalize = lambda value: f"{value:f}" if isinstance(value, Decimal) else value
    return environment


async def printable_page(package: str, template: str, language: Language, /, **values: object) -> Download:
    """Render one of a package's templates in a thread, and return it as a download."""
    page = await asyncio.to_thread(
        lambda: _templates(package, language).get_template(f"{template}.html").render(values)
    )
    return Download.of(f"{template}.html", page.encode())
