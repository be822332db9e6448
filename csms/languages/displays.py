"""Texts for chargers' displays, whose fonts have letters but few signs."""

import functools
from decimal import Decimal
from typing import NamedTuple

from csms.common.messages import Message
from csms.languages.language import Language

_MAX_LENGTH, _MAX_TAG_LENGTH = 512, 8  # as in OCPP 2.0.1
_PLAIN_SIGNS = {
    " ": "\u00a0\u202f\u2009",
    "-": "\u2010\u2011\u2013\u2014\u2212",
    "'": "\u2018\u2019",
    '"': "„“”«»",
    "...": "…",
}
_TO_PLAIN = {ord(sign): plain for plain, signs in _PLAIN_SIGNS.items() for sign in signs}


class DisplayText(NamedTuple):
    """A text for a display, and the tag of its language."""

    content: str
    language: str


class _DisplayLanguage(Language):
    def money(self, amount: Decimal, currency: str) -> str:
        """Write an amount with its currency's code, since many displays lack signs such as the euro's."""
        return f"{self.exact(amount, grouped=False)} {currency}"


@functools.cache
def _for_displays(language: Language) -> Language:
    return _DisplayLanguage(language.code, language.locale, language.translations)


def language_tag(code: str) -> str:
    """Return a language's tag (RFC 5646), as short as OCPP needs it."""
    return code.replace("_", "-") if len(code) <= _MAX_TAG_LENGTH else code.partition("_")[0]


def display_text(message: Message, readers: Language) -> DisplayText:
    """Translate a message for a display. Of one that is too long, the last clauses are left out."""
    language = _for_displays(readers)
    text = language.message(message).translate(_TO_PLAIN)
    if len(text) > _MAX_LENGTH:
        text = text[: _MAX_LENGTH - 5].rsplit(";", 1)[0] + "; ..."
    return DisplayText(text, language_tag(language.code))
