import asyncio
import threading

import pytest

from csms.languages import language
from csms.languages.choice import language_for, language_of
from tests.support.provider import Refused, upload


async def test_the_provider_has_a_name_and_a_language(alpha):
    async def known_as(**changes):
        await alpha.run("provider set", **changes)
        return await alpha.db.fetchval("select provider_name()")

    names = [await known_as(**each) for each in ({}, {"legal_name": "Sol AS"}, {"name": "Solgården"}, {"name": ""})]
    assert names == ["ALPHA", "Sol AS", "Solgården", "Sol AS"]
    assert (await alpha.run("provider show"))["language"] == "en"
    assert (await alpha.run("provider set", language="NO"))["language"] == "nb"
    with pytest.raises(Refused) as refusal:
        await alpha.run("provider set", language="xx")
    assert (refusal.value.status, refusal.value.field) == (400, "language")
    assert (await alpha.run("provider set", language=""))["language"] == "en"


async def test_a_drivers_language_is_set_kept_and_emptied(alpha):
    await alpha.run("provider set", language="fr")
    driver = await alpha.run("driver add", name="Flat 1", language="DE")
    assert (await alpha.run("driver set", name="Flat 1", reference="1"))["language"] == "de"
    assert (await language_of(alpha.db, "driver", driver["id"])).code == "de"
    assert (await alpha.run("driver set", name="Flat 1", language=""))["language"] is None
    assert (await language_of(alpha.db, "driver", driver["id"])).code == "fr"
    with pytest.raises(Refused, match="en, de, fr, nb, nl"):
        await alpha.run("driver set", name="Flat 1", language="Klingon")


async def test_an_import_sets_languages_and_an_empty_cell_changes_none(alpha):
    await alpha.run("driver add", name="A", language="de")
    await alpha.run("driver add", name="B", language="de")
    await alpha.run("driver import", file=upload("name,language\nA,\nB,nl\nC,no\nD,\n"))
    assert await alpha.column("driver list", "language") == ["de", "nl", "nb", None]
    with pytest.raises(Refused, match=r"3.*language"):
        await alpha.run("driver import", file=upload("name,language\nA,fr\nB,xx\n"))
    assert await alpha.column("driver list", "language") == ["de", "nl", "nb", None]


async def test_a_catalogue_is_read_once_and_not_on_the_event_loop(monkeypatch):
    german, readers = language.load_language("de"), []
    monkeypatch.setattr(language, "_loaded", {})
    monkeypatch.setattr(language, "_read", lambda _: readers.append(threading.current_thread()) or german)
    assert {*await asyncio.gather(*(language_for("de") for _ in range(5)))} == {german}
    assert [reader is threading.current_thread() for reader in readers] == [False]
    assert (await language_for("xx")).code == "en"
