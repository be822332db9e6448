import re
from urllib.parse import unquote

import pytest

from tests.support.clients.crawler import crawl
from tests.support.sample_data.busy_provider import USERS

NOT_FOR_PEOPLE = re.compile(
    r"[0-9a-f]{8}-[0-9a-f]{4}-[0-9a-f]{4}|csms \w+| --[a-z]+|\bNone\b(?! of)|\b[A-Z]+_[A-Z_]+\b|Owes -|[{\[]['\"]"
)


def words_of(page):
    """Without styles, and without a charger's own messages, which are shown as they are."""
    return page._replace(html=re.sub(r"<(style|code|pre|textarea)\b.*?</\1>", "", page.html, flags=re.DOTALL)).text


@pytest.mark.slow
async def test_every_name_links_to_its_page_no_link_is_dead_and_no_page_speaks_in_code(busy, user):
    faults, pages = [], {name: {} for name in USERS}
    for name, paths in pages.items():
        async for path, source, page in crawl(await user(name)):
            paths[path] = page
            if page.status not in (200, 303):
                faults.append(f"{name}: {source} links to {path}, which is {page.status}")
            if page.html.startswith("%PDF"):
                continue
            faults += [f"{name}: {path} shows {found}" for found in {*NOT_FOR_PEOPLE.findall(words_of(page))}]
            faults += [f"{name}: {path} speaks of owners"] if re.search(r"(?i)\bowner", page.text) else []
        assert paths.keys() >= {"/sites/yard", "/chargers/CP0", "/sessions/1", "/bills/1", "/alerts"}
    assert not faults, "\n".join(faults)

    def linked(path, name="admin"):
        return {link for link in pages[name][path].links if link.count("/") == 2 and not link.startswith("/do/")}

    assert linked("/bills/1") >= {"/drivers/Driver%200", "/sessions/1", "/cards/T0", "/sites/yard", "/chargers/CP0"}
    assert linked("/ledger") >= {"/invoices/ALPHA-000001", "/invoices/BETA-000001", "/bills/1", "/peers/BETA"}
    assert linked("/alerts") >= {"/chargers/GONE", "/sites/yard"}
    assert linked("/audit") >= {"/users/viewer", "/tariffs/day", "/feeders/street", "/webhooks/books"}
    # The guest's card and the peer's charger have the same ids as ours.
    assert {"/cards/T0", "/chargers/CP0"} & linked("/bills/2") == {"/chargers/CP0"}
    assert {"/cards/T0", "/chargers/CP0"} & linked("/bills/8") == {"/cards/T0"}
    assert "Erased driver" in pages["admin"]["/bills/5"].text
    assert not any(link.startswith(("/drivers/", "/cards/")) for link in linked("/bills/5"))
    assert {"/chargers/CP0", "/chargers/CP1"} & linked("/sessions", "caretaker") == {"/chargers/CP0"}


async def test_any_name_keeps_its_link_until_it_is_gone(alpha, user):
    names = ['<a href="/sites/x">x</a>', "50% & 1/2", "%2F", "a?b#c", "Søren", "A+B 'c'"]
    for name in names:
        await alpha.run("site add", name=name)
        await alpha.run("site set", name=name.title(), policy="equal")
    visitor = await user()
    links = {link for link in (await visitor.get("/audit")).links if link.startswith("/sites/")}
    assert {unquote(link.removeprefix("/sites/")) for link in links} == {*names, *map(str.title, names)}
    assert {(await visitor.get(link)).status for link in links} == {200}
    for name in names:
        await alpha.run("site remove", name=name)
    page = await visitor.get("/audit")
    assert not any(link.startswith("/sites/") for link in page.links)
    assert all(name in page.text for name in names)
