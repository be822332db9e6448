"""HTML templates in a language."""

import jinja2

from csms.common.text import template_environment
from csms.languages.language import Language

_FUNCTIONS = "ngettext", "pgettext"
_FILTERS = "message number exact kwh money percent day weekday month time moment when duration"


def translating_environment(loader: jinja2.BaseLoader, language: Language) -> jinja2.Environment:
    """Return an environment whose templates have `language`, `_()` for its `gettext`, and its formats as filters."""
    environment = template_environment(loader)
    environment.auto_reload = False
    environment.globals.update(
        {name: getattr(language, name) for name in _FUNCTIONS}, _=language.gettext, language=language
    )
    environment.filters.update({name: getattr(language, name) for name in _FILTERS.split()})
    return environment
