import re
from html.parser import HTMLParser
from typing import NamedTuple

import aiohttp
from yarl import URL


class Page(NamedTuple):
    status: int
    headers: dict
    html: str

    @property
    def tags(self):
        return _Parsed(self.html).tags

    @property
    def text(self):
        return " ".join(" ".join(_Parsed(self.html).texts).split())

    @property
    def links(self):
        return [attributes["href"] for tag, attributes in self.tags if tag == "a"]

    @property
    def form(self):
        """What a browser would send of its fields, if nothing were changed. Its menu and footer are left out."""
        return _Parsed(re.sub(r"<(nav|footer)\b.*?</\1>", "", self.html, flags=re.DOTALL)).values


class _Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.values, self._name = [], [], {}, None
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, attributes := dict(attrs)))
        if tag in ("input", "select", "textarea") and "name" in attributes:
            self._name = attributes["name"]
            if attributes.get("type") != "checkbox":
                self.values[self._name] = attributes.get("value", "")
            elif "checked" in attributes:
                earlier, value = self.values.get(self._name), attributes.get("value", "")
                self.values[self._name] = (
                    [*([earlier] if isinstance(earlier, str) else earlier), value] if earlier else value
                )
        elif tag == "option" and "selected" in attributes and "value" in attributes:
            self.values[self._name] = attributes["value"]

    def handle_data(self, data):
        self.texts.append(data)
        tag, attributes = self.tags[-1] if self.tags else (None, {})
        if data.strip() and (tag == "textarea" or (tag == "option" and attributes.keys() == {"selected"})):
            self.values[self._name] = data


class Visitor:
    """A browser without a script: it keeps cookies, and follows no redirect."""

    def __init__(self, provider):
        self._provider, self.csrf = provider, ""
        self.http = aiohttp.ClientSession(cookie_jar=aiohttp.CookieJar(unsafe=True))

    async def request(self, method, path, **options):
        url = URL(path if "://" in path else self._provider.api_url + path, encoded=True)
        async with self.http.request(method, url, allow_redirects=False, **options) as response:
            page = Page(response.status, response.headers, await response.text(errors="replace"))
        if found := re.search(r'name="csrf" value="(\w+)"', page.html):
            self.csrf = found[1]
        return page

    async def get(self, path, **options):
        return await self.request("GET", path, **options)

    async def post(self, path, /, **fields):
        return await self.request("POST", path, data={"csrf": self.csrf} | fields)
