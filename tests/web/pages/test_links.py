import re
from collections import Counter

import pytest

from tests.support.busy_provider import USERS, make_busy

NOT_FOR_PEOPLE = re.compile(
    r"[0-9a-f]{8}-[0-9a-f]{4}-[0-9a-f]{4}|csms \w+| --[a-z]+|\bNone\b|\b[A-Z]+_[A-Z_]+\b|\b[a-z]+_[a-z_]+\b|Owes -|[{\[]['\"]"
)


@pytest.fixture
async def busy(alpha, beta, stack, slower_polls):
    await make_busy(alpha, beta, stack)


async def crawl(visitor):
    """Each page that links lead to, with the page that led there. Of each form or result, one is enough."""
    waiting, seen, forms = [("/", "")], {"/"}, Counter()
    while waiting:
        path, source = waiting.pop()
        yield path, source, (page := await visitor.get(path))
        for link in {*page.links, page.headers.get("Location", "")}:
            address = re.sub(r"[?&]back=[^&]*", "", link.partition("#")[0])
            if link.startswith("/") and address not in seen and "export=" not in link:
                seen.add(address)
                forms[route := link.partition("?")[0]] += 1
                if forms[route] <= (3 if route.endswith("print") else 1) or not route.startswith("/do/"):
                    waiting.append((link, path))


def words_of(page):
    """Without styles, and without a charger's own messages, which are shown as they are."""
    return page._replace(html=re.sub(r"<(style|code|pre|textarea)\b.*?</\1>", "", page.html, flags=re.DOTALL)).text


async def test_no_link_is_dead_and_no_page_speaks_in_code_for_any_role(busy, user):
    faults = []
    for name in USERS:
        paths = set()
        async for path, source, page in crawl(await user(name)):
            paths.add(path)
            import os; open(f"/tmp/w/scratch/lists/{name}.txt","a").write(path+" :: "+re.sub(r".*?Sign out|Times are in.*","",page.text)+"\n")
            if page.status not in (200, 303):
                faults.append(f"{name}: {source} links to {path}, which is {page.status}")
            faults += [f"{name}: {path} shows {found}" for found in {*NOT_FOR_PEOPLE.findall(words_of(page))}]
        assert paths >= {"/sites/yard", "/chargers/CP0", "/sessions/1", "/bills/1", "/alerts"}
    assert not faults, "\n".join(faults)
