"""Rendering pages that stand alone, with no script and nothing to fetch. A browser prints them or saves a PDF."""

import asyncio
import functools
from decimal import Decimal

import jinja2

from csms.operations.declare import Download


@functools.cache
def _templates(package: str) -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(package), jinja2.PackageLoader(__package__)]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: f"{value:f}" if isinstance(value, Decimal) else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )


async def printable_page(package: str, template: str, /, **values: object) -> Download:
    """Render one of a package's templates in a thread, and return it as a download."""
    page = await asyncio.to_thread(lambda: _templates(package).get_template(f"{template}.html").render(values))
    return Download.of(f"{template}.html", page.encode())
