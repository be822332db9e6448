"""Every operation and every page, as one owner among others. A new one is taken in by itself."""

import io
import re
import shlex
import zipfile

import click
import pypdfium2
import pytest

from csms.admin_modules import OPERATIONS
from csms.cli.manifest import manifest
from csms.cli.parameters import click_parameter, given_fields
from csms.db.isolation.connections import OwnerPool
from csms.db.isolation.tables import CLOSED, PROVIDER, SHARED, TABLES
from csms.db.isolation.views import RELATIONS_SQL
from csms.notifications.admin import webhooks
from tests.owners.world import (
    ELM,
    IBANS,
    MT940,
    OAK,
    OWN_NAMES,
    marks_in,
    names_of,
    populate,
    rows_of_others,
    shared_tables,
    signed_in,
)
from tests.support.clients.crawler import crawl
from tests.support.provider import upload
from tests.support.signed_records import Meter

OPEN = [operation for operation in OPERATIONS if operation.is_open_to_owners and not operation.is_live]
# The table of the things that a noun's commands name by number.
NUMBERED = {noun: f"{noun}s" for noun in ("session", "bill", "invoice", "alert", "job", "reservation", "file", "fee")}
NUMBERED |= {"settlement": "settlements", "debit": "debit_files", "bank": "bank_entries", "journal": "account_numbers"}
NUMBERED |= {"visit": "visits", "topup": "card_payments"}
FILES = {
    "driver import": "name,reference\n{driver},imported\n",
    "token import": "id,driver\n{token},{driver}\nNEWCARD,{driver}\n",
    "bank import": MT940.format(mark="new", iban=IBANS["elm"]),
    "tariff import": "start,price\n2031-01-06T10:00Z,0.5\n",
    "site import": "name,address\n{site},imported\n",
    "charger import": "id,site,note\n{charger},{site},imported\nNEW1,{site},\n",
}
# These take away what others need, so they are run last, in this order.
ENDING = ["ignore", "void", "stop", "block", "cancel", "disconnect", "revoke", "rotate-password", "set-password"]
ENDING += ["revoke-certificates", "erase", "bay remove", "replace", "retire", "remove"]
# Where the example in the help does not fit the sample. None leaves a field out.
FITTED = {
    "invoice list": {"peer": None, "unsettled": None},
    "invoice pack": {"without_email": None},
    "site fairness": {"from": "2026-03-01", "to": "2026-04-01"},
    "session start": {"connector": 2},
    "bay remove": {"connector": 3},
    "charger set-meter-key": {"public_key": Meter().key},
    "charger update-firmware": {"file": None, "url": "https://127.0.0.1/firmware"},  # only the charger is told of it
}
# What has a history stays, so these work on other things of the owner's.
ON_SPARES = {f"{noun} remove": {"name": f"new-{noun}"} for noun in ("driver", "group", "circuit", "site", "tariff")}
ON_SPARES |= {"token remove": {"id": "new-token"}, "charger remove": {"id": "new-charger"}}
ON_SPARES |= {
    "charger retire": {"id": "NEW1"},
    "driver erase": {"name": "elm-saver"},
    "tariff import": {"name": "hourly"},
}
# These are refused on the owner's own things too, so here they prove only that they do not reach another's.
REFUSED = {
    *("prices show", "meter test", "charger test-result", "charger accept-meter-key"),  # the sample has none
    *("charger profiles", "charger certify", "charger remove-root", "charger fetch-meter-key"),  # nor has its charger
    *("month close", "debit create", "debit confirm", "debit cancel", "charger test"),  # it is not the time
    *("checkout connect", "webhook test"),  # an owner's call must go to the internet
}


async def test_every_table_says_whose_its_rows_are(alpha):
    assert {name for name, *_ in await alpha.db.fetch(RELATIONS_SQL)} == TABLES.keys()
    async with OwnerPool(alpha.db, ELM).acquire() as db:  # this holds also for those that are empty in the sample
        for name in (name for name, rows in TABLES.items() if rows not in (SHARED, CLOSED)):
            assert "fairamp.owner" in await db.fetchval(f"explain (format json) table {name}"), name


@pytest.fixture
async def settings_of_alpha(inbox, stack):
    return await inbox.settings(stack)


@pytest.fixture
async def world(alpha, stack, slower_polls, monkeypatch):
    monkeypatch.setattr(webhooks, "is_internal", lambda _: False)  # so that no test needs an address elsewhere
    await populate(alpha, stack)


async def things_of(alpha, owner_id, names):
    pool, things = OwnerPool(alpha.db, owner_id), names | {"url": f"{alpha.api_url}/none"}
    for noun, table in NUMBERED.items():
        things[noun] = await pool.fetchval(f"select coalesce(max(id), 1) from {table}")
    things["invoice"] = await pool.fetchval("select id from invoices order by owed desc limit 1")
    things["invoice number"] = await pool.fetchval("select min(invoiceid) from invoices")
    return things | {"ended": await pool.fetchval("select max(id) from sessions where ended_at is not null")}


def naming_fields(operation):
    """The noun of each field that names something."""
    noun, fields = operation.command.replace("email test", "user test").split()[0], operation.input.model_fields
    named = {name: name for name in fields if name in OWN_NAMES | NUMBERED and name not in ("file", "key")}
    if noun in OWN_NAMES | NUMBERED and operation.command != "fee add":
        named |= {key: noun for key in ("id" if "id" in fields else "name",) if key in fields}
    named |= dict.fromkeys(fields.keys() & {"number", "invoice"}, "invoice number")
    named |= {"paid_by": "driver"} if "paid_by" in fields else {}
    named |= {"entry": "bank"} if "entry" in fields else {}
    if operation.command in ("session approve", "session correct", "session void", "session signed"):
        named["id"] = "ended"
    return named


def example_of(operation, things):
    """The example in the command's help, about these things."""
    spec = manifest()["commands"][operation.command]
    command = click.Command(
        "", params=[*map(click_parameter, spec["parameters"])], context_settings={"allow_extra_args": True}
    )
    words = re.sub(r"(^| )--(follow|csv|dry-run|(out|qr) \S+)", "", spec["example"]).replace("2026-11", "2026-03")
    words = re.sub(r"ALPHA-\d+", things["invoice number"], words)
    values = command.make_context("", shlex.split(words)).params
    fields = given_fields([p for p in spec["parameters"] if p["kind"] != "file"], values)
    for p in spec["parameters"]:
        if p["kind"] == "file" and values[p["name"]]:
            fields[p["name"]] = upload(FILES.get(operation.command, "nothing").format(**things))
    fields |= {name: str(things[noun]) for name, noun in naming_fields(operation).items() if name in fields}
    noun, _, verb = operation.command.partition(" ")
    if verb == "add" and noun in (*OWN_NAMES, "circuit"):
        fields["id" if "id" in fields else "name"] = f"new-{noun}"
    fields |= {"url": things["url"]} if "url" in fields else {}
    fields = {name: value for name, value in (fields | FITTED.get(operation.command, {})).items() if value is not None}
    for p in spec["parameters"]:
        if p["kind"] == "list" and isinstance(fields.get(p["name"]), str):
            fields[p["name"]] = [fields[p["name"]]]
    return fields | ({"rename": fields["name"]} if fields.keys() >= {"name", "rename"} else {})


def text_of(body):
    if body.startswith(b"PK"):
        archive = zipfile.ZipFile(io.BytesIO(body))
        return " ".join(name + text_of(archive.read(name)) for name in archive.namelist())
    if body.startswith(b"%PDF"):
        return " ".join(page.get_textpage().get_text_range() for page in pypdfium2.PdfDocument(body))
    return body.decode()


def without_owner(body):
    return re.sub(rb'"owner":"\w+",', b"", body)


async def faults_in_pages(alpha, stack):
    """An admin has every page that any role has."""
    faults, paths = [], set()
    async for path, source, page in crawl(await signed_in(alpha, stack, "elm admin", role="admin", owner="elm")):
        paths.add(path)
        if (marks := marks_in(page.html.partition("%PDF")[0], path)) or page.status in (403, 404, 500, 503):
            faults.append((path, source, page.status, marks))
    assert paths >= {"/sites/yard", "/drivers/Flat%2012", "/bills"} and not paths & {"/peers", "/owners"}
    return faults


@pytest.mark.slow
async def test_no_page_or_operation_shows_or_changes_what_is_anothers_and_each_works_on_ones_own(alpha, world, stack):
    key = (await alpha.run("key add", name="elm", role="admin", owner="elm"))["key"]
    assert await shared_tables(alpha) == []
    own = await things_of(alpha, ELM, OWN_NAMES)
    others = [await things_of(alpha, OAK, names_of("oak")), await things_of(alpha, PROVIDER, names_of("ours"))]
    before, faults, typed, refused = await rows_of_others(alpha), await faults_in_pages(alpha, stack), [], {}

    async def attempt(operation, fields):
        status, body = await alpha.exchange(operation, key, fields)
        if (marks := marks_in(text_of(body), operation.command, but=typed)) or status == 500 or b"database-" in body:
            faults.append((operation.command, fields, status, marks))
        return status, body

    async def aim_at_others(operation):
        example = example_of(operation, own)
        for theirs in others:
            attempts = [example | {name: str(theirs[noun])} for name, noun in naming_fields(operation).items()]
            attempts += [example_of(operation, theirs)] if operation.command in FILES else []
            for fields in attempts:
                await attempt(operation, fields)

    for operation in OPERATIONS:
        if not operation.is_open_to_owners:
            assert (await attempt(operation, dict.fromkeys(operation.path_fields, "1")))[0] == 403, operation.command
    async with alpha.http.get("/metrics", headers={"Authorization": f"Bearer {key}"}) as response:
        metrics = await response.text()
    assert "yard" in metrics and "outbox" not in metrics and not marks_in(metrics, "metrics")

    async def run_on_own(operation):
        """What is refused must be refused to the staff too, and one thing must look the same to both."""
        status, body = await attempt(
            operation, fields := example_of(operation, own) | ON_SPARES.get(operation.command, {})
        )
        is_one_thing = operation.path_fields and not operation.changes_state and not operation.gives_stream
        if (status != 200 or is_one_thing) and naming_fields(operation).keys() & fields:
            staffs_status, staffs = await alpha.exchange(operation, alpha.key, fields)
            if status != staffs_status or (status == 200 and without_owner(body) != without_owner(staffs)):
                faults.append((operation.command, fields, body, staffs))
        if status != 200:
            refused[operation.command] = body

    ending = dict.fromkeys(each for verb in ENDING for each in OPEN if f" {each.command}".endswith(f" {verb}"))
    others_first = sorted((each for each in OPEN if each not in ending), key=lambda each: each.changes_state)
    for operation in others_first:
        await run_on_own(operation)
    # A refusal may repeat a name that the caller typed, and some names are free for the caller to take.
    typed += [name for theirs in others for noun, name in theirs.items() if isinstance(name, str)]
    for operation in (*others_first, *ending):
        await aim_at_others(operation)
    await alpha.run("reservation add", charger="CP1", token=own["token"], connector=2)
    own["reservation"] = await alpha.db.fetchval("select max(id) from reservations")
    for operation in ending:
        await run_on_own(operation)
    assert not faults, "\n".join(map(str, faults))
    assert await rows_of_others(alpha) == before
    assert refused.keys() == REFUSED, "\n".join(f"{name}: {refused.get(name)}" for name in refused.keys() ^ REFUSED)
