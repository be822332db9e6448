"""Rendering pages that stand alone, with no script and nothing to fetch. A browser prints them or saves a PDF."""

import asyncio
import functools

import jinja2
from markupsafe import Markup

from csms.billing.documents import wording
from csms.languages.language import Language
from csms.languages.templates import translating_environment
from csms.operations.declare import Download


@functools.cache
def _templates(package: str, language: Language) -> jinja2.Environment:
    loader = jinja2.ChoiceLoader([*map(jinja2.PackageLoader, (package, __package__))])
    environment = translating_environment(loader, language)
    for function in (wording.line_name, wording.line_calculation, wording.vat_rate):
        environment.filters[function.__name__] = functools.partial(function, language)
    return environment


def render(package: str, template: str, language: Language, /, **values: object) -> Markup:
    """Return the HTML of one of a package's templates. It may go into a page in another language."""
    return Markup(_templates(package, language).get_template(f"{template}.html").render(values))


async def printable_page(package: str, template: str, language: Language, /, **values: object) -> Download:
    """Render one of a package's templates in a thread, and return it as a download."""
    page = await asyncio.to_thread(render, package, template, language, **values)
    return Download.of(f"{template}.html", page.encode())
