"""No template has English that would stay English."""

import re
from html.parser import HTMLParser
from pathlib import Path

import jinja2
import pytest
from jinja2 import nodes

import csms

ROOT = Path(csms.__file__).parent
TEMPLATES = [file for file in sorted(ROOT.rglob("*.html")) if not file.is_relative_to(ROOT / "analysis")]
SAME_EVERYWHERE = {"fairamp", "kWh", "kW", "Wh", "km", "CSV", "OCPP"}


class Texts(HTMLParser):
    def __init__(self):
        super().__init__()
        self.found = []

    def handle_starttag(self, tag, attributes):
        self.found += [
            text for name, text in attributes if name in ("aria-label", "title", "alt", "data-ask", "placeholder")
        ]

    def handle_data(self, data):
        if not (self.lasttag in ("style", "code") or "{" in data):
            self.found.append(data)


def untranslated(file):
    tree, texts = jinja2.Environment().parse(file.read_text()), Texts()
    texts.feed(" ".join(node.data for node in tree.find_all(nodes.TemplateData)))
    texts.close()
    calls = [
        call for call in tree.find_all(nodes.Call) if getattr(call.node, "name", "") in ("_", "ngettext", "pgettext")
    ]
    marked = {id(argument) for call in calls for argument in call.args}
    constants = [
        node.value for node in tree.find_all(nodes.Const) if isinstance(node.value, str) and id(node) not in marked
    ]
    # A name of a class, a field or a command has no capital, and no space at either end.
    phrases = [text for text in constants if re.match(r"[A-Z][a-z]| [a-z]{2}|[a-z]{2,} $", text)]
    return [
        text.strip()
        for text in (*texts.found, *phrases)
        if {*re.findall(r"[A-Za-z]{2,}", text or "")} - SAME_EVERYWHERE
    ]


@pytest.mark.parametrize("file", TEMPLATES, ids=lambda file: file.relative_to(ROOT).as_posix())
def test_every_text_of_a_template_goes_through_gettext(file):
    assert untranslated(file) == []
