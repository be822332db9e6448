import re
from html import unescape

from tests.support.waiting import until


async def charge(charger, token, wh, start, end):
    status = await charger.start(token, at=start)
    await charger.stop(1000 + wh, at=end)
    await until(charger.provider.billing_caught_up)
    return status


async def page_text(provider, path, **query):
    headers = {"Authorization": f"Bearer {provider.key}"}
    async with provider.http.get(f"/api/v1{path}", params=query, headers=headers) as response:
        assert response.status == 200, await response.text()
        body = (await response.text()).partition("</style>")[2]
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", body)).split())


def picked(rows, *names):
    return [tuple(row[name] for name in names) for row in rows]
