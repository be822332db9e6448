"""The templates, and the functions that they may call. Every value in them is escaped."""

import functools
from collections.abc import Mapping

import jinja2

from csms.authorization.levels import is_emergency
from csms.common.text import template_environment
from csms.web.pages.framework import addresses, assets, cells, charts, navigation, wording


@functools.cache
def _environment() -> jinja2.Environment:
    environment = template_environment(jinja2.PackageLoader("csms.web.pages"))
    environment.auto_reload = False
    functions, filters = environment.globals, environment.filters
    functions.update(url=addresses.with_query, record_url=addresses.of_record, action_url=addresses.of_operation)
    functions.update(cell=cells.cell, is_table=cells.is_table, table_of=cells.table_of, qr_code=charts.qr_code)
    functions.update(asset=assets.address, sections=navigation.SECTIONS, is_emergency=is_emergency)
    filters.update(label=wording.label, action=wording.action, sentence=wording.sentence, field_help=wording.field_help)
    filters.update(number=cells.number, kwh=cells.kwh, when=cells.when, span=cells.duration)
    environment.tests.update(allowed=lambda command, ctx: ctx.may(command), filled=lambda name, row: bool(row[name]))
    return environment


def render(template: str, values: Mapping[str, object]) -> str:
    """Return the HTML of a template, which is named without `.html`."""
    return _environment().get_template(f"{template}.html").render(values)
