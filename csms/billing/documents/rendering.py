"""Rendering pages that stand alone, with no script and nothing to fetch. A browser prints them or saves a PDF."""

import asyncio
import functools
from decimal import Decimal

import jinja2

from csms.common.text import template_environment
from csms.operations.declare import Download


@functools.cache
def _templates(package: str) -> jinja2.Environment:
    environment = template_environment(jinja2.ChoiceLoader([*map(jinja2.PackageLoader, (package, __package__))]))
    environment.finalize = lambda value: f"{value:f}" if isinstance(value, Decimal) else value
    return environment


async def printable_page(package: str, template: str, /, **values: object) -> Download:
    """Render one of a package's templates in a thread, and return it as a download."""
    page = await asyncio.to_thread(lambda: _templates(package).get_template(f"{template}.html").render(values))
    return Download.of(f"{template}.html", page.encode())
