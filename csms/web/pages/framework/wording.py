"""Turning the words of the command line into those of a page: labels, buttons and sentences."""

import re
import tomllib
from collections.abc import Iterable, Iterator
from importlib.resources import files

from csms.languages.language import Language
from csms.notifications.digests import TYPE_NAMES
from csms.operations.declare import Operation

_VALUES = tomllib.loads((files(__package__) / "values.toml").read_text("utf-8"))
_TABLE_OF = {name: table for table, names in _VALUES.pop("also").items() for name in names}
_NOUNS = {"token": "card", "key": "API key", "priority": "grant", "session": "charging session"}
_UNITS = {"amps": "A", "wh": "Wh", "kw": "kW", "w": "W", "percent": "%", "voltage": "V"}
_CAPITALS = {w.lower(): w for w in ("kWh", "URL", "VAT", "OCPP", "OCPI", "DC", "L1", "L2", "L3", "API", "QR", "PIN")}
_LABELS = {
    "token": "Card",
    "at": "Time",
    "last_at": "Last time",
    "per_kwh": "Price per kWh",
    "per_kwh_gross": "With VAT",
    "per_mwh": "Per MWh",
    "provider": "Guest of",
    "rename": "New name",
    "weekly": "Weekly limits",
    "billid": "Number",
    "cost_gross": "Billed by peers",
    "drivers_gross": "Billed to drivers",
    "peers_gross": "Billed to peers",
    "max_amps": "Rating",
    "min_amps": "Least current",
    "vat_percent": "VAT rate",
    "online": "Connection",
    "timezone": "Time zone",
}
_ACTIONS = {
    "alert acknowledge": "Acknowledge",
    "charger call": "Send an OCPP call",
    "charger certify": "Issue a certificate",
    "charger remove-root": "Remove a root certificate",
    "charger disable": "Take out of service",
    "charger display": "Show a message",
    "charger enable": "Put in service",
    "charger get-config": "Read configuration",
    "charger install-root": "Install a root certificate",
    "charger print": "Print QR labels",
    "charger profiles": "Show charging profiles",
    "charger reset": "Restart",
    "charger roots": "List root certificates",
    "charger schedule": "Show its schedule",
    "charger set-config": "Change configuration",
    "charger sync-list": "Send the local list",
    "charger send-data": "Send vendor data",
    "charger trigger": "Ask for a message",
    "charger unlock": "Unlock cable",
    "driver link": "New link",
    "driver need": "Usual need",
    "driver notices": "Email notices",
    "driver pay": "Record a payment",
    "driver unlink": "Revoke link",
    "email test": "Send a test email",
    "invoice issue": "Issue invoices now",
    "invoice pay": "Record a payment",
    "job cancel": "Cancel job",
    "meter set": "Set a meter",
    "month check": "Loose ends",
    "month close": "Close",
    "month print": "Print",
    "priority cap": "Cap guests' priority",
    "priority grant": "Grant priority",
    "priority print": "Print the report",
    "provider set": "Edit our details",
    "provider show": "Our details",
    "reservation add": "Reserve",
    "reservation cancel": "Cancel reservation",
    "session need": "State a need",
    "session start": "Start charging",
    "site check": "Safety check",
    "tariff import": "Import hourly prices",
    "token print": "Print cards",
    "user link": "Make a sign-in link",
    "user reset": "Reset password",
}


def label(language: Language, name: str, *, unit: bool = False) -> str:
    """Return the label of a field. One to type into needs its `unit`, while a shown value has that beside it."""
    text, last = language.pgettext("field", _english_label(name)), re.split(r"[_-]", name)[-1]
    return f"{text} ({_UNITS[last]})" if unit and last in _UNITS else text


def _english_label(name: str) -> str:
    *words, last = re.split(r"[_-]", name)
    if not words or last not in (*_UNITS, "at"):
        words.append(last)
    text = _LABELS.get(name.replace("-", "_")) or " ".join(_CAPITALS.get(word, word) for word in words)
    return text if text.startswith("kWh") else text[:1].upper() + text[1:]


def value(language: Language, field_name: str, raw: object) -> str:
    """Return the word for a state, a flag or another of a field's few values. Any other text stays as it is."""
    if isinstance(raw, list | tuple):
        return ", ".join(value(language, field_name, each) for each in raw)
    if field_name == "condition" and raw in TYPE_NAMES:
        return language.message(TYPE_NAMES[str(raw)])
    table = "yes_no" if isinstance(raw, bool) and field_name != "online" else _TABLE_OF.get(field_name, field_name)
    english = _VALUES.get(table, {}).get(str(raw))
    return language.pgettext(f"value of {table}", english) if english else str(raw)


def unit_of(name: str) -> str | None:
    """Return the unit that a field's name ends with, if any."""
    return _UNITS.get(name.rpartition("_")[2]) or ("A" if name.startswith("amps_") else None)


def noun(command: str) -> str:
    """Return what the pages call the thing that a command acts on."""
    word = command.partition(" ")[0]
    return _NOUNS.get(word, word)


def action(language: Language, command: str) -> str:
    """Return the text of the button that runs a command."""
    return language.pgettext("action", _english_action(command))


def _english_action(command: str) -> str:
    verb = command.rpartition(" ")[2]
    return _ACTIONS.get(command) or {"add": f"Add {noun(command)}", "set": "Edit"}.get(verb) or _english_label(verb)


def sentence(language: Language, source: object, field: str | None = None) -> str:
    """Return a message or a failure as a sentence, perhaps after the label of its field.

    Commands and flags, which translations keep as they are, get the names of their buttons and fields.
    """

    def quoted(name: str) -> str:
        return language.gettext("“{name}”", name=name)

    text = (f"{label(language, field)}: " if field else "") + language.message(source)
    if "csms serve" not in text:  # its flags have no form
        text = re.sub(r"csms ([a-z]+ [a-z-]+)", lambda command: quoted(action(language, command[1])), text)
        text = re.sub(r"(?<![\w-])--([a-z][a-z-]*)", lambda flag: quoted(label(language, flag[1])), text)
    text = text.replace("`", "")
    return text[:1].upper() + text[1:] + ("" if not text or text.endswith((".", "?")) else ".")


def help_text(language: Language, description: str) -> str:
    """Return the help of an operation or of one of its fields."""
    return sentence(language, description and language.pgettext("help", _english_help(description)))


def _english_help(description: str) -> str:
    """Word help for a form, where a field is left empty, and several values go on lines of their own."""
    text = " ".join(description.split()).replace("May be repeated", "One on each line")
    return text.replace("Give ''", "Leave it empty").replace("with ''", "if empty").replace("'' ", "empty ")


def texts(operations: Iterable[Operation]) -> Iterator[tuple[str, str]]:
    """Yield the context and the English of every value, label, button and help text, for the catalogues."""
    yield from ((f"value of {table}", word) for table, words in _VALUES.items() for word in words.values())
    for operation in operations:
        yield "action", _english_action(operation.command)
        yield "help", _english_help(operation.description)
        inputs, is_stream = operation.input.model_json_schema(), operation.gives_stream or operation.is_live
        output = {} if is_stream else operation.output.json_schema(mode="serialization")
        yield from (("help", _english_help(each["description"])) for each in inputs["properties"].values())
        for model in (inputs, output, *output.get("$defs", {}).values()):
            yield from (("field", _english_label(name)) for name in model.get("properties", ()))
