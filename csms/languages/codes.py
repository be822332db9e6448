"""Which languages there are: English, and one for each file in `catalogues`."""

import functools
from pathlib import Path

from babel import Locale, negotiate_locale

from csms.common.errors import BadValue

ENGLISH = "en"
CATALOGUES = Path(__file__).parent / "catalogues"

_MAX_WISHES = 20
_SAME_AS = {"no": "nb", "nn": "nb"}  # readers of Nynorsk also read Bokmål


@functools.cache
def language_names() -> dict[str, str]:
    """Return the code of each language, with its name in that language."""
    codes = ENGLISH, *sorted(file.stem for file in CATALOGUES.glob("*.po"))
    names = {code: Locale.parse(code).get_display_name() or code for code in codes}
    return {code: name[0].upper() + name[1:] for code, name in names.items()}


def accepted_language(header: str) -> str | None:
    """Return the first of our languages in an Accept-Language header, where browsers put the best first."""
    wishes = [wish.partition(";")[0].strip().lower() for wish in header.split(",")[:_MAX_WISHES]]
    wishes = [_SAME_AS.get(wish.partition("-")[0], wish.replace("-", "_")) for wish in wishes]
    found = negotiate_locale(wishes, language_names(), aliases={})
    return found and valid_language(found)


def valid_language(text: str) -> str:
    """Return the code of one of our languages, as we spell it. An empty text stays empty."""
    codes = {"": ""} | {code.lower(): code for code in language_names()}
    if (code := codes.get(_SAME_AS.get(text.lower(), text.lower()))) is None:
        raise BadValue("no-such-language", codes=[*language_names()])
    return code
