"""The templates, and what they may call. All that they are given is escaped."""

import functools
from collections.abc import Mapping

import jinja2

from csms.web.pages.framework import addresses, assets, cells, charts, wording
from csms.web.pages.framework.catalog import SECTIONS


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("csms.web.pages"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        auto_reload=False,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(
        asset=assets.address,
        record_url=addresses.of_record,
        action_url=addresses.of_operation,
        url=addresses.with_query,
        sections=SECTIONS,
        cell=cells.cell,
        is_table=cells.is_table,
        table_of=cells.table_of,
        qr_code=charts.qr_code,
    )
    environment.filters.update(
        label=wording.label,
        action=wording.action,
        sentence=wording.sentence,
        number=cells.number,
        kwh=cells.kwh,
        when=cells.when,
        span=cells.span,
    )
    environment.tests.update(
        allowed=lambda command, visit: visit.may(command), filled=lambda name, row: bool(row[name])
    )
    return environment


def render(template: str, values: Mapping[str, object]) -> str:
    return _environment().get_template(f"{template}.html").render(values)
