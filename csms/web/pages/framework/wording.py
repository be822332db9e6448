"""Turning the words of the command line into those of a page: labels, values, buttons and sentences.

The English is in the folder `words`.
"""

import functools
import re
import tomllib
from collections.abc import Iterable, Iterator
from importlib.resources import files

from csms.billing.documents.wording import LINE_NAMES
from csms.common.messages import Message
from csms.languages.language import Language
from csms.notifications.digests import TYPE_NAMES
from csms.operations.declare import Operation
from csms.web.pages.framework.navigation import RECORDS, has_page, tab_of, tab_of_record

_LABELS, _VALUES = (
    tomllib.loads((files(__package__) / "words" / name).read_text("utf-8")) for name in ("labels.toml", "values.toml")
)
_TABLE_OF = {name: table for table, names in _VALUES.pop("also").items() for name in names}
_UNITS = {"amps": "A", "wh": "Wh", "kw": "kW", "w": "W", "percent": "%", "voltage": "V"}
_UNITS |= {"kwh": "kWh", "seconds": "s", "minutes": "min", "hours": "h"}
_CAPITALS = {word.lower(): word for word in ("URL", "VAT", "OCPP", "API", "QR", "PIN")}
_NEVER_SHOWN = ("search", "limit", "cursor", "newest_first")
_VALUES_IN_MESSAGES = "error", "ledger_account", "needed", "role", "state", "status"
_FLAG = r"--(?P<flag>[a-z][a-z\d-]*)"
_COMMAND = re.compile(
    r"csms (?P<command>(?:doctor|statement|status)\b|[a-z]+ [a-z][a-z-]*)"
    rf"(?: (?P<name>\{{\w+\}})| (?:ID|SITE)\b)?(?: --help| {_FLAG}(?: SITE\b)?)?"
)
# No button does what these do, so a text that names one is left for whoever runs the server.
_TERMINAL_ONLY = re.compile(r"csms (serve|restore|backup)|--(smtp-url|data-dir|database-url)")


def label(language: Language, name: str, *, unit: bool = False, of: str | None = None) -> str:
    """Return the label of a field `of` a command or a noun.

    One to type into needs its `unit`, while a shown value has that beside it. A key of a charger's own stays as it is.
    """
    if not re.fullmatch(r"[a-z\d_-]+", name):
        return name
    name = name.replace("-", "_")
    text = language.pgettext("field", _english_label(name, of or ""))
    return f"{text} ({symbol})" if unit and (symbol := unit_of(name)) else text


def _english_label(name: str, command: str) -> str:
    special = _LABELS["fields_of"]
    for labels in (special.get(command, ()), special.get(command.partition(" ")[0], ()), _LABELS["fields"]):
        if name in labels:
            return str(labels[name])
    *words, last = name.split("_")
    return _spelt_out(words if words and last in (*_UNITS, "at") else [*words, last])


def _spelt_out(words: Iterable[str]) -> str:
    return _capitalized(" ".join(_CAPITALS.get(word, word) for word in words))


def _capitalized(text: str) -> str:
    return text[:1].upper() + text[1:]


def unit_of(name: str) -> str | None:
    """Return the unit that a field's name ends with, if any."""
    return None if name.endswith("per_kwh") else "A" if name.startswith("amps_") else _UNITS.get(name.split("_")[-1])


def value(language: Language, field_name: str, raw: object) -> str:
    """Return the word for a state, a flag or another of a field's few values. Any other text stays as it is."""
    if isinstance(raw, list | tuple):
        return ", ".join(value(language, field_name, each) for each in raw)
    text = str(raw)
    if field_name == "condition" and text in TYPE_NAMES:
        return language.message(TYPE_NAMES[text])
    if field_name == "type" and text in LINE_NAMES:
        return language.gettext(LINE_NAMES[text])
    own = "yes_no" if isinstance(raw, bool) and field_name != "online" else _TABLE_OF.get(field_name, field_name)
    for table in (own, "any"):
        if english := _VALUES.get(table, {}).get(text):
            return language.pgettext(_context_of(table), english)
    return text


def _context_of(table: str) -> str:
    return f"value of {table}"


def noun(command: str) -> str:
    """Return what the pages call the thing that a command acts on, in English."""
    word = command.partition(" ")[0]
    return str(_LABELS["nouns"].get(word, word))


def action(language: Language, command: str) -> str:
    """Return the text of the button that runs a command, or the title of its list."""
    tab = tab_of(command)
    return language.gettext(tab.title) if tab else language.pgettext("action", _english_action(command))


def _english_action(command: str) -> str:
    verb = command.rpartition(" ")[2]
    usual = {"add": f"Add {noun(command)}", "set": "Edit"}
    return _LABELS["actions"].get(command) or usual.get(verb) or _spelt_out(verb.split("-"))


def way_to(language: Language, command: str, name: str | None = None) -> str:
    """Return where a command's button is, such as `Chargers > CP1 > Edit`. One above a list needs only its name."""
    word = command.partition(" ")[0]
    tab = tab_of_record(word) if word in RECORDS else tab_of(f"{word} list")
    steps = [language.gettext(tab.title), name] if tab and not (tab_of(command) or command in tab.actions) else []
    return " \u203a ".join(filter(None, (*steps, action(language, command))))


def phrase(language: Language, source: object) -> str:
    """Return a message or a failure, with the names of buttons and fields in place of its commands and flags.

    Only our own wording is changed, and never a value in it, which may be a charger's or a person's text.
    """
    message = Message.of(source)
    values = {name: _worded(language, name, each) for name, each in message.values.items()}
    return language.message(Message(message.code, **values), functools.partial(_for_pages, language))


def _worded(language: Language, name: str, each: object) -> object:
    if isinstance(each, Message | BaseException):
        return phrase(language, each)
    if name in ("flag", "flags") and isinstance(each, list):
        return ", ".join(str(_worded(language, name, inner)) for inner in each)
    if name in ("flag", "flags") and isinstance(each, str):
        return value(language, "flags", _for_pages(language, each))
    if isinstance(each, list | tuple):
        return [_worded(language, name, inner) for inner in each]
    return value(language, name, each) if isinstance(each, str) and name in _VALUES_IN_MESSAGES else each


def _for_pages(language: Language, text: str) -> str:
    """Name the buttons and fields for the commands and flags in a wording. Translations keep those as they are."""

    def quoted(*steps: str | None) -> str:
        return language.gettext("“{name}”", name=" \u203a ".join(filter(None, steps)))

    def button(found: re.Match[str]) -> str:
        field = found["flag"] and label(language, found["flag"], of=found["command"])
        return quoted(way_to(language, found["command"], found["name"]), field)

    if not _TERMINAL_ONLY.search(text):
        text = _COMMAND.sub(button, text).replace(" ''", " " + language.gettext("(empty)"))
        text = re.sub(rf"(?<![\w-]){_FLAG}", lambda found: quoted(label(language, found[1])), text)
    return text.replace("`", "")


def sentence(language: Language, source: object, field: str | None = None) -> str:
    """Return a message or a failure as a sentence, perhaps after the label of its field."""
    return _as_sentence((f"{label(language, field)}: " if field else "") + phrase(language, source))


def _as_sentence(text: str) -> str:
    return _capitalized(text) + ("" if not text or text.endswith((".", "?")) else ".")


def help_text(language: Language, description: str) -> str:
    """Return the help of an operation or of one of its fields."""
    return _as_sentence(description and _for_pages(language, language.pgettext("help", _english_help(description))))


def _english_help(description: str) -> str:
    return " ".join(description.split())


def texts(operations: Iterable[Operation]) -> Iterator[tuple[str, str]]:
    """Yield the context and the English of every value, label, button and help text, for the catalogues."""
    yield from ((_context_of(table), word) for table, words in _VALUES.items() for word in words.values())
    yield from (("action", text) for text in _LABELS["actions"].values())
    for labels in (_LABELS["fields"], *_LABELS["fields_of"].values()):
        yield from (("field", text) for text in labels.values())
    yield from (("field", _english_label(name, "")) for name in (*RECORDS, *_LABELS["spelt_out"]))
    for operation in filter(has_page, operations):
        if not tab_of(operation.command):
            yield "action", _english_action(operation.command)
        yield "help", _english_help(operation.description)
        inputs = operation.input.model_json_schema()["properties"]
        inputs = {name: each for name, each in inputs.items() if name not in _NEVER_SHOWN}
        if operation.changes_state:  # no other has a form
            yield from (("help", _english_help(each["description"])) for each in inputs.values())
        output = {} if operation.gives_stream else operation.output.json_schema(mode="serialization")
        for fields in (inputs, *(model.get("properties", ()) for model in (output, *output.get("$defs", {}).values()))):
            yield from (("field", _english_label(name, operation.command)) for name in fields)
