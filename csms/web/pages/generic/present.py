"""What is stored now, for the forms that edit it. Each reads it through the operation that shows it."""

import functools
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from datetime import tzinfo
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from csms.operations.declare import Operation
from csms.roaming.admin.peer_fields import ONLY_FOR
from csms.web.pages.framework.cells import as_data
from csms.web.pages.framework.request import PageRequest

DIFFERS = "*"  # in a list, the value of a field that differs between connectors
_OF_CONNECTOR = (
    *("max_amps", "dc_kw", "min_amps", "guaranteed_amps", "wiring", "reports_supply_phases"),
    *("plug", "dc_volts", "evse_id"),
)

Keys = Mapping[str, str]


class Present(NamedTuple):
    """The stored values, by field."""

    values: Mapping[str, Any] = {}
    notes: Mapping[str, str] = {}  # by field, translated; the one for "" is about the whole form
    without: Collection[str] = ()  # the fields that have no use now
    parts: Sequence[tuple[str, str]] = ()  # the connectors or circuits that have a form each: its value and its name


async def _shown(command: str, ctx: PageRequest, keys: Keys) -> Present:
    """Return a record whose fields are named as those of its form."""
    record = as_data(await ctx.run(command, **keys))
    return Present(record | {"rename": record.get("name")}, without=["clear"])


async def _site(ctx: PageRequest, keys: Keys) -> Present:
    site = (await _shown("site show", ctx, keys)).values
    is_managed = site["limit_amps"] is not None and site["mode"] == "manage"
    return Present({**site, "meter_seconds": site["meter_seconds"] or (0 if is_managed else None)})


async def _circuit(ctx: PageRequest, keys: Keys) -> Present:
    circuits = await ctx.run("circuit list", search=keys["name"])
    return Present(_first(circuits, name=keys["name"], site=keys["site"]))


async def _charger(ctx: PageRequest, keys: Keys) -> Present:
    language, charger = ctx.language, as_data(await ctx.run("charger show", id=keys["id"]))
    connectors = {str(each["number"]): each for each in charger["connectors"]}
    chosen = [each for number, each in connectors.items() if keys.get("connector", number) == number]
    values, notes = charger | {"ocpp_version": charger["ocpp_version"] or "any"}, {}
    for name in _OF_CONNECTOR if chosen else ():
        if all(each[name] == chosen[0][name] for each in chosen):
            values[name] = chosen[0][name]
        else:
            values[name] = DIFFERS if name in ("wiring", "reports_supply_phases", "plug") else None
            notes[name] = " ".join(
                language.gettext("Connector {number}: {value}.", number=each["number"], value=_text(ctx, each[name]))
                for each in chosen
            )
    without = [*(["in_use"] if charger["state"] != "retired" else []), *(["switched_off"] if charger["online"] else [])]
    if "connector" in keys:
        without = [name for name in ctx.operations["charger set"].input.model_fields if name not in _OF_CONNECTOR]
    parts = [(number, language.gettext("Connector {number}", number=number)) for number in connectors]
    return Present(values, notes, without, [("", language.gettext("Whole charger")), *parts] if parts[1:] else ())


def _text(ctx: PageRequest, value: object) -> object:
    if isinstance(value, bool):
        return ctx.language.gettext("yes") if value else ctx.language.gettext("no")
    return ctx.language.number(value, 3) if isinstance(value, float) else value or "—"


async def _steering(ctx: PageRequest, keys: Keys) -> Present:
    facts, note = await ctx.run("charger steering", **keys), ctx.language.gettext("This was set by hand.")
    return Present({f.name: f.value for f in facts}, {fact.name: note for fact in facts if fact.source == "set"})


async def _meter(ctx: PageRequest, keys: Keys) -> Present:
    language, site, solar = ctx.language, keys["site"], keys.get("solar")
    meter = _first(await ctx.run("meter list", search=site), site=site, circuit=keys.get("circuit"), solar=solar)
    circuits = [each.name for each in await ctx.run("circuit list", search=site) if each.site.lower() == site.lower()]
    parts = [("", language.gettext("Main supply")), *zip(circuits, circuits, strict=True)] if circuits else []
    has_key = meter and (meter["relay"] or not meter["host"])
    without = [*(("worst_amps", "margin_amps", "excludes_cars") if solar else ("solar",)), *["new_key"] * (not has_key)]
    host, notes = language.message(meter["host"]) if meter.get("host") else "", {}
    if meter.get("has_url"):
        notes["url"] = language.gettext("Only its host is shown. To change it, type the whole address.")
    address = {"host": "", "url": f"{host}/…"} if meter.get("has_url") else {"host": host, "url": ""}
    return Present(meter and meter | address, notes, without, () if solar else parts)


async def _cap(ctx: PageRequest, keys: Keys) -> Present:
    cap = _first(await ctx.run("priority caps", search=keys["site"]), **keys)
    return Present({"level": (cap["level"] or "none") if cap else "1"})


async def _session_need(ctx: PageRequest, keys: Keys) -> Present:
    need, zone = await ctx.run("session show-need", **keys), await local_zone(ctx, ctx.operations["session need"], keys)
    return Present(
        {"kwh": need.kwh, "by": need.leaves_at and need.leaves_at.astimezone(zone).time()}, without=["clear"]
    )


async def _tariff(ctx: PageRequest, keys: Keys) -> Present:
    tariff = await ctx.run("tariff show", **keys)
    if tariff.terms is not None:
        return Present({"hourly": False, "series": tariff.series} | tariff.terms, without=["no_night"])
    note = ctx.language.gettext(
        "It came from a file, so give a new file or all its prices. Now, with VAT: {prices}", prices=tariff.prices
    )
    return Present(notes={"": note}, without=["no_night"])


async def _price_series(ctx: PageRequest, keys: Keys) -> Present:
    return Present(_first(await ctx.run("prices list", search=keys["name"]), **keys))


async def _site_costs(ctx: PageRequest, keys: Keys) -> Present:
    costs = await ctx.run("site show-costs", **keys)
    notes = " ".join(ctx.language.message(note) for note in costs.notes if note.code != "site-has-no-costs")
    return Present(as_data(costs), {"": notes} if notes else {}, [] if costs.currency else ["clear"])


async def _user(ctx: PageRequest, keys: Keys) -> Present:
    user = as_data(await ctx.run("user show", **keys))
    return Present(user, without=[] if user["sites"] is not None else ["every_site"])


async def _webhook(ctx: PageRequest, keys: Keys) -> Present:
    webhook = as_data(await ctx.run("webhook show", **keys))
    note = ctx.language.gettext("A password or a query in it is not shown. To change it, type the whole address.")
    values = {"url": ctx.language.message(webhook["url"]), "enabled": webhook["state"] == "on"}
    return Present(webhook | values, {"url": note})


async def _fee(ctx: PageRequest, keys: Keys) -> Present:
    fee = await ctx.run("fee show", **keys)
    values = {"rename": fee.name, "amount": fee.amount, "vat": fee.vat_percent, "last_month": fee.last_month}
    return Present(values, without=["from_month", "last_month"] if fee.once else [])


async def _reminders(ctx: PageRequest, _: Keys) -> Present:
    settings = await ctx.run("reminder show")
    return Present({"day": settings.days, "block_days": settings.block_days})


async def _peer(ctx: PageRequest, keys: Keys) -> Present:
    peer = (await _shown("peer show", ctx, keys)).values
    return Present(peer, without=[name for name, protocol in ONLY_FOR.items() if protocol != peer["protocol"]])


async def _group(_: PageRequest, keys: Keys) -> Present:
    return Present({"rename": keys["name"]})


def _first(found: list[Any], **wanted: str | None) -> dict[str, Any]:
    """Return the row with these values in any letter case, or an empty one."""
    values = [(value or "").lower() for value in wanted.values()]
    return next((row for row in as_data(found) if [(row[name] or "").lower() for name in wanted] == values), {})


READERS: dict[str, Callable[[PageRequest, Keys], Awaitable[Present]]] = {
    **{f"{n} set": functools.partial(_shown, f"{n} show") for n in ("driver", "feeder", "provider", "token")},
    "charger set": _charger,
    "charger set-steering": _steering,
    "circuit set": _circuit,
    "driver need": functools.partial(_shown, "driver show-need"),
    "driver notices": functools.partial(_shown, "driver show-notices"),
    "fee set": _fee,
    "group set": _group,
    "meter set": _meter,
    "owner set": functools.partial(_shown, "owner show"),
    "peer set": _peer,
    "prices set": _price_series,
    "priority cap": _cap,
    "reminder set": _reminders,
    "journal datev": functools.partial(_shown, "journal show"),
    "session need": _session_need,
    "site costs": _site_costs,
    "site set": _site,
    "tariff set": _tariff,
    "user set": _user,
    "webhook set": _webhook,
}
PART_FIELDS = {"charger set": "connector", "meter set": "circuit"}  # the field that chooses one of `Present.parts`


async def local_zone(ctx: PageRequest, operation: Operation, keys: Keys) -> tzinfo:
    """Return the time zone that an operation's times are in: that of its charger's site, or else the provider's."""
    noun, record = operation.command.partition(" ")[0], None
    if noun in ("charger", "session") and "id" in keys:
        record = await ctx.run_if_allowed(f"{noun} show", id=keys["id"])
    site = keys.get("name") if operation.command == "site cap" else record and record.site
    place = await ctx.run_if_allowed("site show", name=site) if site else None
    place = place or await ctx.run_if_allowed("provider show")
    return ZoneInfo(place.timezone) if place else ctx.zone
