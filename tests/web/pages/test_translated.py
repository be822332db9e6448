import gettext

from csms.languages.language import load_language
from tests.support.clients.crawler import crawl


class Misses(gettext.NullTranslations):
    """Is asked for each text that a catalogue lacks."""

    def __init__(self):
        super().__init__()
        self.texts = set()

    def gettext(self, text):
        self.texts.add(text)
        return text

    def pgettext(self, _context, text):
        return self.gettext(text)

    def ngettext(self, _one, other, _count):
        return self.gettext(other)

    def npgettext(self, _context, _one, other, _count):
        return self.gettext(other)


async def test_no_page_asks_for_a_text_that_the_catalogues_lack(alpha, busy, user, driver, monkeypatch):
    """Labels and other words that are worked out as a page is made could escape `make translations`."""
    monkeypatch.setattr(load_language("de").translations, "_fallback", misses := Misses())
    await alpha.run("provider set", language="de")
    pages = {}
    for visitor, first in [(await user(), "/"), (await driver("Driver 0"), "/me/")]:
        pages |= {path: page async for path, _, page in crawl(visitor, first) if page.status == 200}
    assert all('<html lang="de"' in page.html for page in pages.values() if "<html" in page.html)
    assert "Abmelden" in pages["/sites/yard"].text
    assert misses.texts - {"{text}"} == set()
