"""Translating a text or a `Message`, and filling in its values.

A text is a `str.format` template in English, and is its own key in the catalogues. A message's wording is its key too,
with its code as the context. Values are written as the language writes them:

- A format such as `{amps:g}` or `{kwh:.2f}` chooses the decimals. A whole number with no format, such as an id, stays.
- An amount that is followed by ` {currency}` is written as money.
- A format such as `{at:%a %H:%M}` only chooses which parts of a time are shown.
- A list is joined by commas, or by the text after the colon.
"""

import functools
import gettext
import io
import re
import string
import threading
from collections.abc import Callable, Iterator, Mapping
from datetime import date, datetime, time, tzinfo
from decimal import Decimal
from typing import Any

from babel import Locale
from babel.messages.mofile import write_mo
from babel.messages.pofile import read_po
from markupsafe import Markup

from csms.common.messages import Message, catalogue
from csms.languages.codes import CATALOGUES, ENGLISH, language_names
from csms.languages.formats import Formats

_ENGLISH_LOCALE = "en_GB"  # for the 24-hour clock, and the day before the month
_MONEY = re.compile(r"\{(\w+)(?::f)?\} \{currency\}")
_loaded: dict[str, "Language"] = {}
_loading = threading.Lock()  # so that many who need a language at once read it only once


def translatable(text: str) -> str:
    """Mark a constant for the catalogues. It is translated later, where it is shown."""
    return text


def load_language(code: str | None) -> "Language":
    """Return a language by its code. One that we do not have is English. On the event loop, use `language_for`."""
    if code is None or not _has_catalogue(code):
        return _english()
    if code not in _loaded:
        with _loading:
            _loaded[code] = _loaded.get(code) or _read(code)
    return _loaded[code]


def is_loaded(code: str | None) -> bool:
    """Return whether `load_language` has no file to read for this code."""
    return code is None or code in _loaded or not _has_catalogue(code)


def _has_catalogue(code: str) -> bool:
    return code != ENGLISH and code in language_names()


@functools.cache
def _english() -> "Language":
    return Language(ENGLISH, Locale.parse(_ENGLISH_LOCALE), gettext.NullTranslations())


def _read(code: str) -> "Language":
    with (CATALOGUES / f"{code}.po").open("rb") as file:
        write_mo(compiled := io.BytesIO(), read_po(file))
    return Language(code, Locale.parse(code), gettext.GNUTranslations(io.BytesIO(compiled.getvalue())))


class Language(Formats):
    """Translates into one language. A text that its catalogue lacks stays English."""

    def __init__(self, code: str, locale: Locale, translations: gettext.NullTranslations) -> None:
        super().__init__(locale)
        self.code, self.translations = code, translations

    def gettext(self, text: str, /, **values: Any) -> str:
        """Translate a text. If a value is HTML, such as a link, the result is HTML in which all else is escaped."""
        return self._fill(self.translations.gettext(text), values)

    def pgettext(self, context: str, text: str, /, **values: Any) -> str:
        """Translate a text that means different things in different places. `context` says which this is."""
        return self._fill(self.translations.pgettext(context, text), values)

    def ngettext(self, one: str, other: str, count: int, /, **values: Any) -> str:
        """Translate a text in the plural form for `count`, which it may show as `{count}`."""
        return self._fill(self.translations.ngettext(one, other, count), values | {"count": count})

    def message(self, source: object, reword: Callable[[str], str] = str) -> str:
        """Translate a message or a failure, without the command to see. Other text stays as it is.

        `reword` may change the translated wording, before the values go in.
        """
        message = Message.of(source)
        if (wording := catalogue().get(message.code)) is None:
            return message.code
        if "text" in wording:
            template = self.translations.pgettext(message.code, wording["text"])
        else:
            forms = wording["one"], wording["other"]
            template = self.translations.npgettext(message.code, *forms, int(message.values["count"]))
        return self._fill(reword(template), message.values)

    def when(self, at: datetime, zone: tzinfo, now: datetime, *, seconds: bool = False) -> str:
        """Write a time in a zone as briefly as today's date allows, such as `today 14:05` or `3 Feb 14:05`."""
        try:
            local, today = at.astimezone(zone), now.astimezone(zone).date()
        except OverflowError:
            return self.day(at)
        clock = self.time(local, seconds=seconds)
        match (local.date() - today).days:
            case -1:
                return self.gettext("yesterday {time}", time=clock)
            case 0:
                return self.gettext("today {time}", time=clock)
            case 1:
                return self.gettext("tomorrow {time}", time=clock)
        return f"{self.day(local, year=local.year != today.year)} {clock}"

    def _fill(self, template: str, values: Mapping[str, Any]) -> str:
        if not values:
            return template
        joiner = Markup() if any(isinstance(value, Markup) for value in values.values()) else ""
        return joiner.join(self._pieces(_MONEY.sub(r"{\1:money}", template), values))

    def _pieces(self, template: str, values: Mapping[str, Any]) -> Iterator[str]:
        for literal, name, spec, conversion in string.Formatter().parse(template):
            yield literal
            if name and conversion:
                yield repr(values[name])
            elif name and spec == "money":
                yield self.money(Decimal(str(values[name])), values["currency"])
            elif name:
                yield self._value(values[name], spec or "")

    def _value(self, value: Any, spec: str) -> str:
        match value:
            case str():
                return value
            case Message() | BaseException():
                return self.message(value)
            case list() | tuple():
                return (spec or ", ").join(self._value(each, "") for each in value)
            case date() | time():
                return self._time_parts(value, spec)
            case float() | int() | Decimal() if spec.endswith("%"):
                return self.percent(Decimal(format(value, spec).removesuffix("%")))
            case float() | int() | Decimal() if spec or not isinstance(value, int):
                number = Decimal(format(value, spec).replace(",", ""))
                return self.exact(number, grouped="," in spec) if number.is_finite() else str(value)
        return str(value)

    def _time_parts(self, at: Any, spec: str) -> str:
        spec = spec or ("%d %H" if isinstance(at, datetime) else "%d" if isinstance(at, date) else "%H")
        parts = [
            "%a" in spec.lower() and self.weekday(at, short="%a" in spec),
            "%d" in spec and self.day(at),
            "%H" in spec and self.time(at, seconds="%S" in spec),
            "%Z" in spec and at.tzname(),
        ]
        return " ".join(part for part in parts if part)
