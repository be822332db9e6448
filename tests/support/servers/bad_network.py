import collections
import contextlib

import aiohttp
from aiohttp import web

FAULTS = {"none": 70, "lost": 7, "reply lost": 8, "repeated": 7, "held": 8}


def _passed_on(headers):
    return {name: value for name, value in headers.items() if name not in ("Host", "Content-Length")}


class BadNetwork:
    """Stands between providers. A message that it holds seems lost, and arrives after later ones."""

    def __init__(self, providers, http, random):
        self.providers, self._http, self._random = providers, http, random
        self.faulty, self.met, self._held = True, collections.Counter(), []
        self.app = web.Application()
        self.app.router.add_route("*", "/{to}/{path:.*}", self._carry)

    async def _carry(self, request):
        _, to, path = request.raw_path.split("/", 2)
        name = request.match_info["path"].split("/")[:4][-1]  # ISPCP's message, or OCPI's module
        message = (
            request.method,
            f"{self.providers[to].api_url}/{path}",
            await request.read(),
            _passed_on(request.headers),
        )
        (fault,) = self._random.choices([*FAULTS], [*FAULTS.values()]) if self.faulty else ["none"]
        self.met[name, fault] += 1
        if fault == "held":
            self._held.append(message)
        reply = None if fault in ("lost", "held") else await self._deliver(*message)
        if fault == "repeated":
            reply = await self._deliver(*message)
        if reply is None or fault == "reply lost":
            request.transport and request.transport.abort()
            return web.Response(status=502)
        return reply

    async def release(self, keeping=0):
        self._random.shuffle(self._held)
        while len(self._held) > keeping:
            await self._deliver(*self._held.pop())

    async def _deliver(self, method, url, body, headers):
        with contextlib.suppress(aiohttp.ClientError):
            async with self._http.request(method, url, data=body, headers=headers) as reply:
                return web.Response(status=reply.status, body=await reply.read(), headers=_passed_on(reply.headers))
        return None
