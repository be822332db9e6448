"""The templates, and the functions that they may call. Every value in them is escaped."""

import functools
from collections.abc import Callable, Mapping

import jinja2
from jinja2.runtime import Context

from csms.authorization.levels import is_emergency
from csms.languages.codes import language_names
from csms.languages.language import Language
from csms.languages.templates import translating_environment
from csms.web.pages.framework import addresses, assets, cells, charts, links, navigation, wording


@functools.cache
def _environment(language: Language) -> jinja2.Environment:
    def in_language(*functions: Callable[..., object]) -> dict[str, Callable[..., object]]:
        return {function.__name__: functools.partial(function, language) for function in functions}

    @jinja2.pass_context
    def label(context: Context, name: str, unit: bool = False, of: str | None = None) -> str:
        """A field is by default one of the page's `command`."""
        command = context.get("command")
        return wording.label(language, name, unit=unit, of=of or (command if isinstance(command, str) else None))

    environment = translating_environment(jinja2.PackageLoader("csms.web.pages"), language)
    functions = environment.globals
    functions.update(url=addresses.with_query, record_url=addresses.of_record, action_url=addresses.of_operation)
    functions.update(
        in_language(cells.cell, cells.table_of),
        is_table=cells.is_table,
        tables_in=cells.tables_in,
        qr_code=charts.qr_code,
    )
    functions.update(asset=assets.address, sections=navigation.SECTIONS, is_emergency=is_emergency)
    functions.update(language_names=language_names(), record_link=links.to_record, hint_of=navigation.tab_to_see)
    environment.filters.update(in_language(wording.action, wording.phrase, wording.sentence, wording.help_text))
    environment.filters["label"] = label
    environment.filters["value"] = lambda raw, field_name: wording.value(language, field_name, raw)
    environment.tests.update(allowed=lambda command, ctx: ctx.offers(command), filled=lambda name, row: bool(row[name]))
    return environment


def render(template: str, language: Language, values: Mapping[str, object]) -> str:
    """Return the HTML of a template, which is named without `.html`."""
    return _environment(language).get_template(f"{template}.html").render(values)
