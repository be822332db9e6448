import csv
import re

import pytest

from csms.admin_modules import OPERATIONS
from csms.events.alert_subjects import read_subject
from csms.web.pages.framework.navigation import TABS
from csms.web.pages.generic.filters import filter_names
from tests.support.money import charge
from tests.support.provider import Refused
from tests.support.waiting import until


def test_each_print_takes_the_search_and_every_filter_of_its_list():
    operations = {operation.command: operation for operation in OPERATIONS}
    prints = [(tab, command) for tab in TABS for command in tab.actions if command.endswith(" print")]
    assert len(prints) >= 5
    for tab, command in prints:
        taken = operations[command].input.model_json_schema()["properties"].keys()
        assert taken >= {"search", *filter_names(operations[tab.command], tab)}, command


async def test_a_print_has_just_what_its_list_shows_or_says_that_there_is_nothing(alpha, wire, user, clock):
    await alpha.yard(2, per_kwh="0.30")
    await alpha.run("provider set", legal_name="Alpha Housing", address="Quay 1", vat_id="NO123")
    for n in range(2):
        await alpha.run("priority grant", token=f"T{n}", level="1")
        await charge(await wire(f"CP{n}"), f"T{n}", 1000, clock.stamp(60), clock.stamp())
    visitor = await user()
    for path, wanted, other in [
        ("/statements?search=driver+1", "Driver 1", "Driver 0"),
        ("/statements?search=driver+1&site=yard", "Driver 1", "Driver 0"),
        ("/cards?search=driver+1", "T1", "T0"),
        ("/chargers?search=cp1", "CP1", "CP0"),
        ("/emergency-visits?search=cp1", "T1", "T0"),
        ("/priority-log?search=t1", "CP1", "CP0"),
    ]:
        links = (await visitor.get(path)).links
        for link in (next(each for each in links if part in each) for part in (".print", "export=")):
            text = (await visitor.get(link)).text
            assert set(re.findall(rf"\b({wanted}|{other})\b", text)) == {wanted}, link
        printing = next(link for link in links if ".print" in link)
        nothing = await visitor.get(re.sub("search=[^&]*", "search=nobody", printing, count=1))
        assert (nothing.status, "nothing to print" in nothing.text) == (404, True), path
        assert not any(
            ".print" in link for link in (await visitor.get(f"{path.partition('?')[0]}?search=nobody")).links
        )
    assert "only what a search for “cp1” finds" in (await alpha.download("priority print", search="cp1")).decode()


async def test_the_report_is_printed_in_its_readers_language(alpha, user):
    await alpha.yard()
    page = await (await user()).get("/do/priority.print", headers={"Accept-Language": "de"})
    assert ('<html lang="de">' in page.html, "März" in page.text) == (True, True)


async def test_a_search_of_the_report_does_not_find_a_hidden_pin(alpha, wire, clock):
    await alpha.yard()
    token = await alpha.run("token add", pin="739152", driver="Ambulance")
    await alpha.run("priority grant", token=token["id"], level="1")
    await (await wire()).charge("739152", 1000)
    await until(lambda: alpha.run("priority visits"))
    with pytest.raises(Refused, match="nothing to print"):
        await alpha.run("priority print", search="7391")


async def test_the_ledger_and_the_priority_log_are_newest_first_on_every_page_but_not_in_exports(alpha, user, clock):
    await alpha.yard(per_kwh="0.30")
    for n in range(60):
        await alpha.run("driver pay", name="Driver 0", amount="1", reference=f"transfer {n}")
        await alpha.run("priority grant", token="T0", level="1")
        await clock.jump(1)
    visitor = await user()
    for path, pattern, first in [("/ledger", r"transfer (\d+)", 0), ("/priority-log", r"granted: no\. (\d+)", 1)]:
        page, in_order = await visitor.get(path), [str(first + n) for n in range(60)]
        second = await visitor.get(next(link for link in page.links if link.startswith(f"{path}?cursor=")))
        assert re.findall(pattern, page.text + second.text) == in_order[::-1]
        rows = csv.reader((await visitor.get(f"{path}?export=csv")).html.splitlines())
        assert re.findall(pattern, " ".join(cell for row in rows for cell in row)) == in_order
    assert (await alpha.column("ledger list", "reference"))[0] == "transfer 0"


async def test_the_events_of_an_alert_name_its_charger(alpha, wire, clock, slower_polls):
    await alpha.yard()
    await (await wire()).drop()
    for _ in range(2):
        await clock.jump(200)
    await until(lambda: alpha.run("event list", type="alert.opened"))
    await wire()
    await until(lambda: alpha.run("event list", type="alert.cleared"), seconds=300)
    cleared, opened = await alpha.column("event list", "data", type="alert")
    assert (opened["charger"], cleared["charger"], opened["text"]) == ("CP0", "CP0", "it is not connected")


@pytest.mark.parametrize(
    ("condition", "subject", "about"),
    [
        ("charger-faulted", "CP1 connector 2", ("charger", "CP1", "2")),
        ("overload", "yard: garage", ("site", "yard", "garage")),
        ("no-offline-authorization", "yard", ("site", "yard", None)),
        ("invoice-disputed", "A 1 from BETA", ("invoice", "A 1", "BETA")),
        ("time-zone-in-doubt", "site yard", ("site", "yard", None)),
        ("time-zone-in-doubt", "provider", ("provider", "provider", None)),
        ("refused-token-at-peer", "authorization 3 at BETA", ("peer", "BETA", None)),
        ("vat-unknown", "tariff day", ("tariff", "day", None)),
    ],
)
def test_an_alerts_subject_tells_what_it_is_about(condition, subject, about):
    assert read_subject(condition, subject, "yard") == about


async def test_a_name_that_is_not_found_offers_its_list(user):
    page = await (await user()).get("/feeders/none")
    assert (page.status, "/feeders" in page.links) == (404, True)
