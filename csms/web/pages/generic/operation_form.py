"""Laying out an operation's form: which fields it has, what they hold, and where a problem is shown."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import tzinfo
from typing import NamedTuple

from babel.numbers import get_decimal_symbol

from csms.common.errors import BadFile, Failure
from csms.operations.declare import Operation
from csms.operations.owners.access import HANDING_OVER
from csms.web.pages.framework import forms
from csms.web.pages.framework.forms import FormField
from csms.web.pages.framework.request import PageRequest
from csms.web.pages.generic.pickers import Picker, picker_of
from csms.web.pages.generic.present import PART_FIELDS, READERS, Present, local_zone

_SHORT_FORM = 7
# A long form shows these, in this order, with those that are required, in its example or set. It folds the rest away.
_COMMON_FIELDS = """name rename owner driver site circuit limit_amps reserve_amps phases policy tariff max_amps min_amps
    wiring dc_kw connectors in_use valid_until url capacity window legal_name address vat_id source zone key currency
    per_kwh vat night_per_kwh night payment_details invoicing payment_days
    credit_limit unit pauses from per_mwh timezone language note topic kw"""
_ORDER = {name: place for place, name in enumerate(_COMMON_FIELDS.split())}
_RARE = {("charger set", "timezone"), ("site add", "address"), ("site set", "address"), ("tariff add", "from")}
_RARE |= {("site set", "meter_seconds"), ("charger set-steering", "most_periods"), ("prices add", "url")}
_RARE |= {("checkout connect", "url"), ("checkout connect", "payment_provider")}
_RARE |= {("site set", "latitude"), ("site set", "longitude"), ("site set", "opening_times")}
_SELLER_FIELDS = "legal_name address country vat_id vat iban"
# These forms have their own choice of what to show first.
_FIRST = {
    "driver add": "name owner email reference legal_name address group",
    "driver set": "name rename owner email reference legal_name address iban mandate mandate_date with_rent",
    "fee add": "name owner amount driver group first_month once",
    "journal set": "owner account number vat code",
    "owner add": f"name {_SELLER_FIELDS} share fee",
    "owner set": f"name {_SELLER_FIELDS} share fee",
    "peer invite": "id url protocol",
    "peer register": "id versions_url token",
    "provider set": f"owner {_SELLER_FIELDS} creditor_id party_id timezone",
}


class FormDesign(NamedTuple):
    """What makes a form more than its operation's fields."""

    template: str = "operations/form"  # another one extends this, and fills its blocks
    values: Mapping[str, object] = {}  # for that template
    present: Mapping[str, object] | None = None  # the values as they are now, by field; only changes are sent
    fields: Sequence[str] | None = None  # only these are shown, in this order, and any that a refusal asks for
    first: Sequence[str] = ()  # these are shown, in this order, and the others are folded away


class FormPart(NamedTuple):
    """A connector or a circuit that has a form of its own."""

    name: str
    url: str
    is_shown: bool


class OperationForm(NamedTuple):
    """An operation's form, ready to show."""

    command: str
    fixed: dict[str, str]  # sent as hidden fields
    fields: list[FormField]
    folded: list[FormField]  # under "More settings"
    pickers: dict[str, Picker]
    notes: Mapping[str, str]
    parts: list[FormPart]
    zone: tzinfo
    decimal_mark: str
    problem: Failure | None
    faulty: str | None  # the field at which the problem is shown
    has_preview: bool  # the operation has a dry run
    is_editing: bool  # it shows what is stored
    is_choosing: bool  # it only asks what to edit

    @property
    def is_unfolded(self) -> bool:
        """Whether to open the folded fields: the problem is in one of them or advises one, or one was changed."""
        names = {self.faulty, *_flags_in(str(self.problem))}
        return any(field.name in names or _is_changed(field) for field in self.folded)


def record_keys(operation: Operation) -> list[str]:
    """Return the fields that together name what an operation acts on."""
    return [*forms.key_fields(operation), *(["site"] if operation.command.startswith("circuit") else [])]


async def build_form(
    ctx: PageRequest, operation: Operation, given: Mapping[str, str], problem: Failure | None, design: FormDesign
) -> OperationForm:
    """Return an operation's form, filled in from `given` and the record, or as it was sent.

    A given field that says what the operation acts on cannot be changed.
    """
    command, keys, part = operation.command, record_keys(operation), PART_FIELDS.get(operation.command)
    # A link that removes one meter, bay or grant says which, and the form must not offer another.
    chosen = [*keys, part, *(["circuit", "connector"] if operation.method == "DELETE" else []), "id", "solar"]
    fixed = {name: value for name, value in given.items() if name in chosen and value}
    is_editing, is_sent = command in READERS and fixed.keys() >= {*keys}, bool(problem or ctx.text("again"))
    is_choosing = command in READERS and not is_editing and not is_sent
    present = await READERS[command](ctx, fixed) if is_editing else Present()

    hidden = {*fixed, *present.without, *([part] if is_editing else [])}
    hidden |= {"site"} if operation.path.startswith("/charger-commands") and fixed else set()
    hidden |= {"owner"} if operation.takes_owner and not _asks_owner(ctx, operation, fixed) else set()
    fields = [f for f in forms.fields_of(operation) if f.name not in hidden and (f.name in keys or not is_choosing)]
    has_times = any(field.kind == "moment" or field.name == "dry_run" for field in fields)
    zone = await local_zone(ctx, operation, fixed) if has_times else ctx.zone
    mark = get_decimal_symbol(ctx.language.locale)
    if is_sent:
        fields = [forms.refill(field, ctx.form) for field in fields]
    else:
        record = present.values if design.present is None else design.present
        fields = [forms.prefill(field, record, zone, mark) for field in fields]
        asked = {f.name: forms.prefill(f, given, zone, mark).value for f in fields if f.name in given}
        fields = [replace(f, value=asked[f.name] or given[f.name]) if f.name in asked else f for f in fields]

    faulty = _faulty_field(problem, fields) if problem else None
    asked_for = {faulty, *_flags_in(str(problem))}
    shown, folded = _arrange(operation, fields, design, asked_for)
    after_fault = next((place + 1 for place, field in enumerate(shown) if field.name == faulty), len(shown))
    shown[after_fault:after_fault] = [f for f in fields if f.name == "anyway" and ("anyway" in asked_for or f.value)]
    typed, pickers = {field.name: field.value for field in fields}, {}
    for field in (*shown, *folded):
        if picker := await picker_of(ctx, operation, field, fixed, typed):
            pickers[field.name] = picker
    shown, folded = ([_as_ticked(field, pickers) for field in each] for each in (shown, folded))
    here = ctx.request.rel_url
    parts = [
        FormPart(name, str(here.update_query({part: value})), fixed.get(part, "").lower() == value.lower())
        for value, name in present.parts
        if part
    ]
    has_preview = "dry_run" in typed and (design.fields is None or "dry_run" in design.fields)
    layout = shown, folded, pickers, present.notes, parts, zone, mark
    return OperationForm(command, fixed, *layout, problem, faulty, has_preview, is_editing, is_choosing)


def _asks_owner(ctx: PageRequest, operation: Operation, fixed: Mapping[str, str]) -> bool:
    """Return whether a form asks for an owner: to hand something over, or where nothing else says whose."""
    if not (ctx.owners and ctx.principal):
        return False
    return operation.command in HANDING_OVER or not (fixed or ctx.principal.chosen_owner_id)


def _arrange(
    operation: Operation, fields: list[FormField], design: FormDesign, asked_for: set[str | None]
) -> tuple[list[FormField], list[FormField]]:
    """Return the fields to show at once, and those to fold away."""
    fields = [field for field in fields if field.name not in ("anyway", "dry_run")]
    if design.fields is not None:
        more = [f for f in fields if f.name not in design.fields and (f.name in asked_for or _is_changed(f))]
        return [*(field for name in design.fields for field in fields if field.name == name), *more], []
    if names := design.first or _FIRST.get(operation.command, "").split():
        first = [field for name in names for field in fields if field.name == name]
        return first, sorted((f for f in fields if f not in first), key=lambda f: f.kind in ("flag", "switch"))
    keys = record_keys(operation)
    if len(fields) <= _SHORT_FORM:
        return sorted(fields, key=lambda field: field.name not in (*keys, "rename", "driver", "limit_amps")), []
    optional = [f for f in fields if f.kind == "lines" or (f.kind in ("number", "moment") and f.can_be_emptied)]
    are_set = [field.name for field in optional if field.was]
    common = {*_ORDER, *keys, *are_set, *_flags_in(operation.example)}
    common -= {name for command, name in _RARE if command == operation.command}
    shown = [field for field in fields if field.required or field.name in common]
    shown.sort(key=lambda field: -2 if field.name in keys else _ORDER.get(field.name, -1 if field.required else 100))
    folded = sorted((field for field in fields if field not in shown), key=lambda f: f.kind in ("flag", "switch"))
    return shown, folded


def _is_changed(field: FormField) -> bool:
    return bool(field.file) or (field.value or "no").split() != (field.was or "no").split()


def _as_ticked(field: FormField, pickers: Mapping[str, Picker]) -> FormField:
    """Put a stored list in the order of its boxes, in which the browser sends it back."""
    if field.kind != "lines" or not field.was or (picker := pickers.get(field.name)) is None or picker.is_long:
        return field
    places = {option.value: place for place, option in enumerate(picker.options)}
    texts = field.value, field.was
    value, was = ("\n".join(sorted(text.splitlines(), key=lambda line: places.get(line, -1))) for text in texts)
    return replace(field, value=value, was=was)


def _faulty_field(problem: Failure, fields: list[FormField]) -> str | None:
    """Return the field that a problem names, or else its file, or the one field that it advises or quotes."""
    if any(field.name == problem.field for field in fields):
        return problem.field
    if isinstance(problem, BadFile):
        return next((field.name for field in fields if field.kind == "file"), None)
    advised = [field.name for field in fields if field.name in _flags_in(str(problem)) - {"anyway"}]
    if advised:
        return advised[0] if len(advised) == 1 else None
    quoted = {value.lower() for value in problem.message.values.values() if isinstance(value, str) and value}
    typed = [field for field in fields if _is_changed(field) or field.new]
    found = [field.name for field in typed if quoted & {*f"{field.value}\n{field.new}".lower().splitlines()}]
    return found[0] if len(found) == 1 else None


def _flags_in(text: str) -> set[str]:
    """Return the fields whose command-line flags a text names."""
    return {flag.replace("-", "_") for flag in re.findall(r"--([\w-]+)", text)}
