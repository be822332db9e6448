"""Finds every text that people see, and brings the gettext catalogues up to date: `make translations`.

A language's code as an argument begins a catalogue for it.
"""

import sys
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from babel import Locale
from babel.messages import Catalog, extract
from babel.messages import Message as CatalogEntry
from babel.messages.pofile import read_po, write_po

import csms
from csms.admin_modules import OPERATIONS
from csms.common.messages import VERBATIM, wordings_in
from csms.languages.codes import CATALOGUES
from csms.web.pages.framework import navigation, wording

_SOURCE = Path(csms.__file__).parent
_METHODS = [("**.py", "python"), ("**.html", "jinja2.ext:babel_extract")]
_KEYWORDS = extract.DEFAULT_KEYWORDS | {"translatable": None}
# Their messages reach only a terminal, a log, or a report that is made on the command line.
_ENGLISH_ONLY = ".", "analysis", "cli", "demo", "listeners", "maintenance/backup"


def template() -> Catalog:
    """Return a catalogue of every text, with no translations."""
    catalog = Catalog()
    for entry in (*_marked_texts(), *_message_wordings(), *_derived_texts()):
        catalog[entry.id] = entry
    return catalog


def _marked_texts() -> Iterator[CatalogEntry]:
    """Yield the texts that the code and the templates pass to gettext."""
    found = extract.extract_from_dir(_SOURCE, _METHODS, {"**.html": {"silent": "false"}}, _KEYWORDS)
    for file, _, text, _, context in sorted(found, key=lambda each: each[:2]):
        yield CatalogEntry(text, locations=[(file, 0)], context=context)


def _message_wordings() -> Iterator[CatalogEntry]:
    for file in sorted(_SOURCE.rglob("messages.toml")):
        if (folder := file.parent.relative_to(_SOURCE).as_posix()) not in _ENGLISH_ONLY:
            for code, forms in wordings_in(file).items():
                if code != VERBATIM:
                    text = forms.get("text") or (forms["one"], forms["other"])
                    yield CatalogEntry(text, locations=[(folder, 0)], context=code)


def _derived_texts() -> Iterator[CatalogEntry]:
    """Yield the texts that pages take from the menu and from the operations' declarations."""
    for context, text in (*navigation.texts(), *wording.texts(OPERATIONS)):
        yield CatalogEntry(text, context=context)


def _new_catalogue(code: str) -> Catalog:
    """Return an empty catalogue. Babel would put a placeholder in each field of the header that is left out."""
    return Catalog(
        code,
        header_comment=f"# {Locale.parse(code).english_name}.",
        project="fairamp",
        version="texts",
        msgid_bugs_address=" ",
        revision_date=datetime.now(UTC),
        last_translator="none",
        language_team="none",
        fuzzy=False,
    )


def update(code: str, texts: Catalog) -> int:
    """Add the new texts to a language's catalogue, and drop the stale ones. Return how many lack a translation."""
    file, catalog = CATALOGUES / f"{code}.po", _new_catalogue(code)
    if file.exists():
        with file.open("rb") as old:
            catalog = read_po(old)
    catalog.update(texts, no_fuzzy_matching=True, update_creation_date=False)
    with file.open("wb") as new:
        write_po(new, catalog, width=0, ignore_obsolete=True, include_lineno=False)
    return sum(not all([entry.string] if isinstance(entry.string, str) else entry.string or [""]) for entry in catalog)


if __name__ == "__main__":
    all_texts = template()
    for language in sorted({*sys.argv[1:], *(file.stem for file in CATALOGUES.glob("*.po"))}):
        print(f"{language}.po: {update(language, all_texts)} of {len(all_texts)} texts lack a translation")
