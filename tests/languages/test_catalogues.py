"""Each catalogue has every text, no other, and translations that can be filled in."""

import re
import string

import pytest
from babel.messages.pofile import read_po

from csms.cli import translations
from csms.languages.codes import CATALOGUES

FILES = sorted(CATALOGUES.glob("*.po"))
each_catalogue = pytest.mark.parametrize("catalog", FILES, ids=lambda file: file.stem, indirect=True, scope="module")


@pytest.fixture(scope="module")
def texts():
    return translations.template()


@pytest.fixture(scope="module")
def catalog(request):
    with request.param.open("rb") as file:
        return read_po(file, abort_invalid=True)


def forms(text):
    return [text] if isinstance(text, str) else [*text]


def keys(catalog):
    return {(entry.context, *forms(entry.id)) for entry in catalog if entry.id}


def fixed_parts(text):
    """What a translation keeps: values with their formats, money, commands and flags. A list's separator may change."""
    fields = [(name, spec) for _, name, spec, _ in string.Formatter().parse(text) if name is not None]
    values = {(name, "" if spec.endswith((" ", "\n")) else spec) for name, spec in fields}
    return values | {*re.findall(r"\{\w+(?::f)?\} \{currency\}|(?<![\w-])--[a-z][a-z-]*|csms [a-z]+", text)}


def faults(entry):
    if entry.fuzzy or not all(forms(entry.string)):
        return "it has no translation"
    english, translated = [*map(fixed_parts, forms(entry.id))], [*map(fixed_parts, forms(entry.string))]
    if translated[-1] != english[-1] or not all(each <= set().union(*english) for each in translated):
        return f"it must keep {english[-1]}"
    return None


def test_the_languages_that_the_docs_name_are_there():
    assert {file.stem for file in FILES} >= {"de", "fr", "nb", "nl"}


@each_catalogue
def test_no_text_is_missing_or_stale(catalog, texts):
    assert len(texts) > 2000
    assert keys(catalog) == keys(texts), "run: make translations"


@each_catalogue
def test_every_text_has_a_translation_that_keeps_its_values(catalog):
    assert {entry.id: fault for entry in catalog if entry.id and (fault := faults(entry))} == {}
