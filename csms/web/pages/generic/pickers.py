"""The lists that a form's values are picked from."""

import functools
import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from babel.numbers import get_currency_name

from csms.authorization.levels import EMERGENCY_LEVELS, PAID_LEVELS
from csms.common.money import legal_tender
from csms.events.log import EventType
from csms.languages.codes import language_names
from csms.languages.language import Language, translatable
from csms.metering.registry import model_files, shipped_model
from csms.operations.declare import Operation
from csms.tabular.times import zone_names
from csms.web.pages.framework import forms, wording
from csms.web.pages.framework.forms import FormField
from csms.web.pages.framework.request import PageRequest
from csms.web.pages.generic.present import DIFFERS

MAX_OPTIONS = 200  # with more records, the field is typed into, and suggests as one types

# For each kind of record: the column of its list that names one, and a column that helps to know it.
_COLUMNS = dict.fromkeys(
    ("site", "driver", "group", "tariff", "feeder", "user", "key", "webhook", "file", "prices"), ("name", "")
)
_COLUMNS |= {"charger": ("id", ""), "token": ("id", "driver"), "peer": ("id", "legal_name")}
_NAMED_BY_FIELD = ("site", "charger", "driver", "group", "tariff", "peer", "token", "file")
_CREATING = ("add", "adopt", "invite", "join", "register")  # their key is a new name

_NEW_DRIVER, _NEW_GROUP = translatable("Or add a new one"), translatable("Add a new one")
_OTHER_TOKEN = translatable("Or type another id")
# Where a name may be typed that the list lacks, and the label for that.
_OPEN = {
    ("bank match", "driver"): translatable("Or a part, as NAME=AMOUNT"),
    **{(f"token {verb}", "driver"): _NEW_DRIVER for verb in ("add", "set", "adopt")},
    **{(command, "group"): _NEW_GROUP for command in ("driver add", "driver set")},
    **{(command, "token"): _OTHER_TOKEN for command in ("priority grant", "priority revoke", "session start")},
    ("reservation add", "token"): _OTHER_TOKEN,
}
_MAIN_SUPPLY = translatable("Main supply")
_EMPTY_MEANS = {"circuit": _MAIN_SUPPLY, "parent": _MAIN_SUPPLY, "wiring": translatable("Not known")}
_SECURITY_PROFILES = (
    translatable("0: id only"),
    translatable("1: password"),
    translatable("2: password over TLS"),
    translatable("3: client certificate"),
)
_EVENT_FAMILIES = {
    "session": translatable("All about charging sessions"),
    "priority": translatable("All about priority"),
    "alert": translatable("All about alerts"),
    "cap": translatable("All about grid limits"),
    "invoice": translatable("All about invoices"),
    "payment": translatable("All about payments"),
}
_REGIONS = ("Europe", "Africa", "America", "Antarctica", "Arctic", "Asia", "Atlantic", "Australia", "Indian", "Pacific")


class Option(NamedTuple):
    """One value that can be picked."""

    value: str
    label: str
    group: str = ""
    is_chosen: bool = False


class Picker(NamedTuple):
    """The list of one field."""

    options: list[Option]
    is_long: bool = False  # the options are only the first, as suggestions
    other: str = ""  # the label of a field for a value that the list lacks

    @property
    def groups(self) -> list[tuple[str, list[Option]]]:
        """The options under their headings, which may be empty."""
        return [(name, [*options]) for name, options in itertools.groupby(self.options, lambda option: option.group)]


async def picker_of(
    ctx: PageRequest, operation: Operation, field: FormField, fixed: Mapping[str, str], typed: Mapping[str, str]
) -> Picker | None:
    """Return a field's list, or None if it is typed or ticked. `typed` has the values of the form's other fields."""
    language, other, site = ctx.language, _OPEN.get((operation.command, field.name)), None
    if noun := _noun_of(operation, field):
        options, is_long = await _records(ctx, noun)
        if is_long:
            return Picker(options or [], is_long=True)
        options = None if other and not options else options
    elif field.name == "circuit" or (operation.command, field.name) == ("circuit add", "parent"):
        options = await _circuits(ctx, site := {**typed, **fixed}.get("site", ""), is_fixed="site" in fixed)
    elif field.name == "owner" and ctx.owners:
        options = [Option(name, name) for name in ctx.owners.values()]
    elif field.name == "connector":
        options = await _connectors(ctx, operation, fixed)
    else:
        options = _known_options(language, operation, field)
    if options is None:
        return None
    chosen = field.value.splitlines()
    options = [
        each._replace(is_chosen=each.value in chosen and (site is None or each.group.lower() in ("", site.lower())))
        for each in options
    ]
    listed = {each.value for each in options if each.is_chosen}
    labels = {DIFFERS: language.gettext("Not the same for all")}
    unlisted = [Option(value, labels.get(value, value), is_chosen=True) for value in chosen if value not in listed]
    if field.was == DIFFERS != field.value:
        unlisted.append(Option(DIFFERS, labels[DIFFERS]))
    options = [*unlisted, *options]
    if field.kind != "lines" and (not field.was or field.can_be_emptied):
        default = next((each for each in options if each.value == field.default and not each.is_chosen), None)
        label = default.label if default else await _empty_label(ctx, operation, field)
        options = [Option("", label, is_chosen=not chosen), *(each for each in options if each is not default)]
    return Picker(options, other=language.gettext(other) if other else "")


async def suggestions(ctx: PageRequest, operation: Operation, name: str, search: str) -> list[Option]:
    """Return the records that a field could name, and that contain a text."""
    noun = next((_noun_of(operation, field) for field in forms.fields_of(operation) if field.name == name), None)
    return ((await _records(ctx, noun, search))[0] if noun else None) or []


async def _records(ctx: PageRequest, noun: str, search: str = "") -> tuple[list[Option] | None, bool]:
    """Return the first records of a kind, or None if the user may not list them, and whether there are more."""
    if (found := await ctx.run_if_allowed(f"{noun} list", limit=MAX_OPTIONS, search=search or None)) is None:
        return None, False
    key, beside = _COLUMNS[noun]
    named = [(getattr(row, key), getattr(row, beside, None)) for row in found if _is_offered(noun, row)]
    return [Option(name, f"{name} · {more}" if more else name) for name, more in named], bool(found.next)


def _is_offered(noun: str, row: Any) -> bool:
    return not (noun == "charger" and row.state == "retired") and not (noun == "file" and row.charger)  # a log


def _noun_of(operation: Operation, field: FormField) -> str | None:
    """Return the kind of record that a field names, if it does."""
    noun, _, verb = operation.command.replace("email test", "user test").partition(" ")
    if field.name in _NAMED_BY_FIELD and field.kind in ("text", "lines"):
        return field.name
    if field.name in ("series", "feed_in_series"):
        return "prices"
    is_key = noun in _COLUMNS and field.name == _COLUMNS[noun][0] and field.name in forms.key_fields(operation)
    return noun if is_key and verb not in _CREATING else None


async def _circuits(ctx: PageRequest, site: str, *, is_fixed: bool) -> list[Option] | None:
    """Return a site's circuits. While the site can be changed, return every site's, and the script hides the others."""
    found = await ctx.run_if_allowed("circuit list") or []
    if is_fixed or len(found) > MAX_OPTIONS:
        found = [each for each in found if each.site.lower() == site.lower()]
        return [Option(each.name, each.name, "" if is_fixed else each.site) for each in found] if site else None
    return [Option(each.name, each.name, each.site) for each in found]


async def _connectors(ctx: PageRequest, operation: Operation, fixed: Mapping[str, str]) -> list[Option] | None:
    name = "id" if operation.command.startswith("charger ") else "charger"
    if name not in operation.input.model_fields or not ctx.may("charger show"):
        return None
    if name in fixed:
        chargers = [await ctx.run("charger show", id=fixed[name])]
    elif (chargers := await ctx.run("charger list", limit=MAX_OPTIONS)).next:
        return None
    numbers = sorted({connector.number for charger in chargers for connector in charger.connectors})
    return [Option(str(n), ctx.language.gettext("Connector {number}", number=n)) for n in numbers]


def _known_options(language: Language, operation: Operation, field: FormField) -> list[Option] | None:
    """Return the values that a field can have in any installation, if they can be listed."""
    match field.name:
        case "timezone":
            return _zones()
        case "language":
            return [Option(code, name) for code, name in language_names().items()]
        case "currency":
            return _currencies(language)
        case "model" if operation.command == "meter set":
            models = sorted((shipped_model(name).title, name) for name in model_files())
            return [Option(name, title) for title, name in models]
        case "wiring":
            wirings = [",".join(each) for n in (3, 1, 2) for each in itertools.permutations(("L1", "L2", "L3"), n)]
            groups = [language.gettext("One phase"), language.gettext("Two phases"), language.gettext("Three phases")]
            return [Option(wiring, wiring.replace(",", ", "), groups[wiring.count(",")]) for wiring in wirings]
        case "level" if not field.choices:
            groups = [language.gettext("Paid priority"), language.gettext("Emergency vehicles")]
            return [Option(n, n, groups[n in EMERGENCY_LEVELS]) for n in (*EMERGENCY_LEVELS, *PAID_LEVELS)]
        case "security_profile":
            return [Option(str(n), language.gettext(text)) for n, text in enumerate(_SECURITY_PROFILES)]
        case "type" if field.kind == "lines":
            families = [Option(family, language.gettext(text)) for family, text in _EVENT_FAMILIES.items()]
            return [*families, *_in_words(language, field.name, EventType)]
    if field.kind == "switch":
        is_unknown = field.was == DIFFERS or (field.was is None and operation.method == "PATCH")
        words = [Option("yes", language.gettext("Yes")), Option("no", language.gettext("No"))]
        return words if is_unknown or field.can_be_emptied or field.name == "offline_sharing" else None
    return _in_words(language, field.name, field.choices) or None


def _in_words(language: Language, name: str, values: Iterable[str]) -> list[Option]:
    words = {str(value): wording.value(language, name, value) for value in values}
    return [Option(value, word[:1].upper() + word[1:]) for value, word in words.items()]


@functools.cache
def _zones() -> list[Option]:
    """Return the zones by their cities, so that typing a city's first letters finds it."""
    parts = [(name, *name.replace("_", " ").partition("/")) for name in sorted(zone_names().values())]
    cities = [Option(name, city, region) for name, region, _, city in parts if region in _REGIONS]
    return [Option("UTC", "UTC"), *sorted(cities, key=lambda city: _REGIONS.index(city.group))]


@functools.cache
def _currencies(language: Language) -> list[Option]:
    return [
        Option(code, f"{code} · {get_currency_name(code, locale=language.locale)}") for code in sorted(legal_tender())
    ]


async def _empty_label(ctx: PageRequest, operation: Operation, field: FormField) -> str:
    language = ctx.language
    if field.required:
        return language.gettext("Choose…")
    if field.name in _EMPTY_MEANS and (operation.command, field.name) != ("meter set", "wiring"):
        return language.gettext(_EMPTY_MEANS[field.name])
    if field.name == "connector" and operation.command not in ("charger test", "session start"):
        return language.gettext("All connectors")
    is_providers = field.name == "timezone" and not operation.command.startswith(("charger ", "feeder "))
    if is_providers and (provider := await ctx.run_if_allowed("provider show")):
        return language.gettext("Default: {value}", value=provider.timezone)
    if (operation.command, field.name) == ("meter set", "model"):
        return language.gettext("Choose…")
    is_absent = _noun_of(operation, field) or field.name in ("level", "currency")
    return language.gettext("Not set") if is_absent else language.pgettext("value of a setting", "Default")
