"""Reading a peer's list, page by page."""

from collections.abc import AsyncIterator
from datetime import datetime
from typing import Any

from yarl import URL

from csms.common.messages import Message
from csms.roaming.ocpi.objects.types import Party, timestamp
from csms.roaming.ocpi.transport.client import CallFailed, OcpiClient
from csms.roaming.ocpi.transport.links import Link

_PAGE_SIZE, _MAX_LIST = 250, 5_000_000  # objects
_PAGE_SECONDS = 60


async def pages(
    client: OcpiClient,
    link: Link,
    url: str,
    since: datetime | None = None,
    *,
    to: Party | None = None,
    routed: bool = True,
) -> AsyncIterator[list[Any]]:
    """Yield a list's pages. Where a peer's link to the next page is broken, we count the offset ourselves."""
    query = {"limit": str(_PAGE_SIZE)} | ({"date_from": timestamp(since)} if since else {})
    first, count, previous = URL(url).update_query(query), 0, None
    next_url, follows_links, asked = str(first), True, set[int]()
    while True:
        answer = await client.call(link, "GET", next_url, to=to, routed=routed, seconds=_PAGE_SECONDS)
        page, total = [] if answer.data is None else answer.data, _number(answer.headers.get("X-Total-Count"))
        if not isinstance(page, list):
            raise CallFailed(Message("peer-invalid-reply", url=answer.url, detail=Message("must-be-list")))
        following = _if_usable(link, first, answer.next_url) if follows_links else None
        # A peer that filters each page after it has cut it may send an empty one in the middle.
        if not page and not (following and 0 < _number(URL(following).query.get("offset")) < total):
            return
        if page == previous or hash(next_url) in asked or (count := count + (len(page) or _PAGE_SIZE)) > _MAX_LIST:
            raise CallFailed(Message("ocpi-list-endless", url=answer.url, limit=_MAX_LIST))
        asked.add(hash(next_url))
        if page:
            yield (previous := page)
        if not answer.next_url and count >= total:
            return
        follows_links, next_url = bool(following), following or str(first.update_query(offset=count))


def _number(text: str | None) -> int:
    return int(text[:18]) if text and text.isdecimal() else 0


def _if_usable(link: Link, first: URL, url: str | None) -> str | None:
    """Return a link to the next page if it is on a registered host, and has the scheme and the path of its list."""
    if url is None or not link.allows(url):
        return None
    return url if (URL(url).scheme, URL(url).path.rstrip("/")) == (first.scheme, first.path.rstrip("/")) else None
