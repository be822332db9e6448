"""What a form says of its action: what it is about, what will be lost, and afterwards what was done."""

import contextlib
from collections.abc import Mapping

from csms.common.errors import Failure
from csms.languages.language import Language, translatable
from csms.operations.declare import Operation
from csms.web.pages.framework import forms, wording
from csms.web.pages.framework.request import PageRequest

# The forms whose button is red.
LOSSES = {
    "bay remove": translatable("Anybody can then charge there, and no current is kept free for emergency vehicles."),
    "cap disconnect": translatable("Its limit ends, and the grid operator can no longer set one through it."),
    "charger release": translatable("Its cars then take full current, and nothing keeps them within the site's fuse."),
    "charger remove": translatable("Its settings, its password and its log are deleted. It can no longer connect."),
    "charger remove-root": translatable("If it needs this certificate to trust the server, it can no longer connect."),
    "charger replace": translatable("The old charger can no longer connect, and no car can charge on it."),
    "charger retire": translatable("It can no longer connect, and no car can charge on it."),
    "charger revoke-certificates": translatable("It can no longer log in with any of those certificates."),
    "circuit remove": translatable("Its limits are deleted, and so is its meter if it has one."),
    "debit cancel": translatable("The next file collects its debits again. Be sure that your bank does not have it."),
    "driver erase": translatable("Their name, email address and cards are gone for good. They can no longer charge."),
    "driver lost-phone": translatable("Their link stops working, and their cards are blocked unless you keep them."),
    "driver remove": translatable("Their details and their personal link are deleted."),
    "driver unlink": translatable("They cannot open their page until they have a new link."),
    "fee remove": translatable("It is no longer billed, also for past months that are still open."),
    "feeder remove": translatable("Its settings are deleted, and nothing limits how many cars its sites charge."),
    "file remove": translatable("The file is deleted from the server."),
    "group remove": translatable("The list of its drivers is deleted."),
    "invoice credit": translatable("The peer no longer owes us for those bills."),
    "invoice write-off": translatable("What is still owed is booked as a loss."),
    "journal remove": translatable("The journal no longer uses this number, also for past months."),
    "key revoke": translatable("Each program that uses this key loses its access."),
    "meter remove": translatable("Its settings and its key are deleted, and cars may get less current."),
    "month close": translatable("No bill or payment in it can be changed afterwards."),
    "peer remove": translatable("Its settings and both keys are deleted. To roam with it, you must pair again."),
    "peer suspend": translatable("No driver can start a charge at the other provider until you resume."),
    "peer unregister": translatable("No driver can start a charge at the other provider until you register again."),
    "prices remove": translatable("Its prices and its key are deleted."),
    "priority revoke": translatable("The vehicle then waits for its turn, like any other."),
    "session void": translatable("Nobody pays for the energy of this charging session."),
    "site remove": translatable("Its settings, its circuits and its meters are deleted."),
    "tariff remove": translatable("Its prices are deleted, with all their versions."),
    "token block": translatable("Nobody can charge with it until you unblock it."),
    "token remove": translatable("Its settings and its priority are deleted, and it no longer starts a charge."),
    "owner remove": translatable("Its details are deleted."),
    "user remove": translatable("They can no longer sign in."),
    "user reset": translatable("Their present password stops working."),
    "visit close": translatable("No new visitor can pay there. Those who have paid can finish."),
    "checkout disconnect": translatable("Nobody can pay by card, and no refund can be made."),
    "webhook remove": translatable("Its secret is deleted, and events that wait for it are never sent."),
}
_ADDED, _SAVED = translatable("Added: {name}"), translatable("Saved: {name}")
# By the command, or else by its verb.
_DONE = {
    "add": _ADDED,
    "adopt": _ADDED,
    "set": _SAVED,
    "remove": translatable("Removed: {name}"),
    "import": translatable("The file has been imported"),
    "alert acknowledge": translatable("Acknowledged: {name}"),
    "bay add": translatable("{name} now has a bay"),
    "bay remove": translatable("The bay at {name} is open to everybody"),
    "charger release": translatable("{name} is off its site, and has no limits"),
    "charger replace": translatable("{name} has been replaced"),
    "charger retire": translatable("{name} is retired"),
    "charger revoke-certificates": translatable("The certificates of {name} are revoked"),
    "charger set-steering": _SAVED,
    "driver erase": translatable("The driver has been erased"),
    "driver need": _SAVED,
    "driver notices": _SAVED,
    "driver pay": translatable("The payment of {name} is recorded"),
    "driver unlink": translatable("The access of {name} is revoked"),
    "invoice accept": translatable("Accepted: {name}"),
    "invoice pay": translatable("Payment recorded: {name}"),
    "invoice reject": translatable("Rejected: {name}"),
    "invoice resend": translatable("Sent again: {name}"),
    "invoice write-off": translatable("Written off: {name}"),
    "job cancel": translatable("Cancelled: {name}"),
    "key revoke": translatable("The key {name} no longer works"),
    "meter remove": translatable("The meter of {name} is removed"),
    "meter set": translatable("The meter of {name} is saved"),
    "month close": translatable("Closed: {name}"),
    "peer resume": translatable("Roaming with {name} has resumed"),
    "peer suspend": translatable("Roaming with {name} is suspended"),
    "priority cap": _SAVED,
    "priority grant": translatable("Priority is granted to {name}"),
    "priority revoke": translatable("The priority of {name} is revoked"),
    "provider set": translatable("Saved: our details"),
    "reservation add": translatable("{name} is reserved"),
    "reservation cancel": translatable("Cancelled: {name}"),
    "session approve": translatable("Approved: {name}"),
    "session correct": translatable("Corrected: {name}"),
    "session charge-now": _SAVED,
    "session need": _SAVED,
    "session reprice": translatable("The charging sessions have been priced again"),
    "session start": translatable("{name} has agreed to start"),
    "session stop": translatable("The charger is stopping"),
    "session void": translatable("Nobody is billed: {name}"),
    "site costs": _SAVED,
    "tariff assign": translatable("The tariff {name} is assigned"),
    "tariff unassign": translatable("The tariff is no longer assigned"),
    "token block": translatable("{name} is blocked"),
    "token unblock": translatable("{name} is accepted again"),
}
_NUMBERED = {
    "alert": translatable("Alert {number}"),
    "bank": translatable("Bank entry {number}"),
    "invoice": translatable("Invoice {number}"),
    "job": translatable("Job {number}"),
    "reservation": translatable("Reservation {number}"),
    "session": translatable("Charging session {number}"),
}


async def subject(ctx: PageRequest, operation: Operation, given: Mapping[str, object]) -> str:
    """Return the name of what an operation acts on, or "" if that has not been chosen."""
    language, noun = ctx.language, operation.command.partition(" ")[0]
    texts = [field.name for field in forms.fields_of(operation) if field.kind not in ("password", "file", "json")]
    key = next((name for name in forms.key_fields(operation) if name in texts), "")
    if not (name := str(given.get(key) or "")):
        return ""
    with contextlib.suppress(Failure, ValueError):  # the operation will say what is wrong with it
        if noun == "month":
            return language.month(name)
        if key == "account":
            return wording.value(language, key, name)
        if noun == "fee" and key == "id":
            return str((await ctx.run("fee show", id=name)).name)
        if noun == "invoice" and key == "id":
            name = (await ctx.run("invoice show", id=name)).number
    if noun in _NUMBERED and key == "id":
        return language.gettext(_NUMBERED[noun], number=name)
    if within := given.get("solar") or given.get({"circuit": "site", "meter": "circuit"}.get(noun, "")):
        return f"{name}, {within}"
    if noun == "bay" and "connector" in given:
        return language.gettext("{charger}, connector {number}", charger=name, number=given["connector"])
    return name


def done(language: Language, command: str, name: str) -> str:
    """Return the confirmation of an action, or "" if it has none of its own."""
    text = _DONE.get(command) or _DONE.get(command.rpartition(" ")[2])
    return language.gettext(text, name=name) if text else ""


def toast(language: Language, command: str, name: str) -> str:
    """Return the confirmation of an action whose result is not shown."""
    return done(language, command, name) or language.gettext("Done: {action}", action=wording.action(language, command))
