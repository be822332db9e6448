"""An OCPI peer that a test scripts. It shares no code with the server.

reply = await partner.call("PUT", "tokens", "RECEIVER", "FR/PAR/T1", token)   # it calls the server
partner.lists["locations"] = [location]                # what its sender interface serves, in pages
partner.answers["POST", "commands"] = {"result": ...}  # data, an `Answer`, or a function of the request
partner.asked("PUT", "locations")                      # what the server has sent to it
"""

import base64
import inspect
import json
from typing import Any, NamedTuple
from uuid import uuid4

from aiohttp import web
from yarl import URL

MODULES = ("locations", "tariffs", "sessions", "cdrs", "tokens", "commands")
EVERY_INTERFACE = [(module, role) for module in MODULES for role in ("SENDER", "RECEIVER")]


class Answer(NamedTuple):
    """An answer in either direction. With `code=None` it has no envelope."""

    data: Any = None
    code: int | None = 1000
    status: int = 200
    headers: Any = None
    message: str | None = None


class Asked(NamedTuple):
    method: str
    module: str
    role: str | None
    path: str  # what follows the endpoint, with no slash at either end
    query: dict
    headers: Any
    body: Any


class Partner:
    def __init__(self, provider, name, parties=("FR*PAR CPO", "FR*PAR EMSP"), interfaces=EVERY_INTERFACE, plain=False):
        self.provider, self.name, self.parties, self.interfaces = provider, name, [*parties], [*interfaces]
        self.plain = plain  # it neither sends nor takes Base64
        self.url = self.its_token = None  # `its_token` is the one that it sends
        self.accepted, self.versions, self.page_size = {f"{name}-token-A"}, ["2.1.1", "2.2.1"], 100
        self.requests, self.answers, self.lists, self.endpoints = [], {}, {}, {}
        self.app = web.Application(client_max_size=2**24)
        self.app.router.add_route("*", "/{module:versions|details|credentials}", self._handle)
        self.app.router.add_route("*", "/{role:sender|receiver}/{module:[a-z]+}{path:.*}", self._handle)

    @property
    def versions_url(self):
        return f"{self.url}versions"

    def url_of(self, module, role):
        """One of its own endpoints, as for a `response_url`."""
        return f"{self.url}{role.lower()}/{module}"

    def asked(self, method, module):
        return [each for each in self.requests if (each.method, each.module) == (method, module)]

    async def register(self, **options):
        """Takes up an invitation of the server's."""
        invitation = await self.provider.run("peer invite", id=self.name, protocol="ocpi", url=self.url, **options)
        await self.discover(invitation["versions_url"], invitation["token"])
        answer = await self.exchange("POST")
        assert answer.code == 1000, answer
        self.requests.clear()

    async def discover(self, versions_url, token):
        self.its_token = token
        (version,) = (await self.send("GET", versions_url)).data
        details = (await self.send("GET", version["url"])).data
        self.endpoints = {(each["identifier"], each["role"]): each["url"] for each in details["endpoints"]}

    async def exchange(self, method):
        answer = await self.call(method, "credentials", "SENDER", body=self.credentials())
        if answer.code == 1000:
            self.its_token = answer.data["token"]
        return answer

    def credentials(self):
        self.accepted.add(token := f"{self.name}-token-{len(self.accepted)}")
        roles = [
            {"role": each[7:], "country_code": each[:2], "party_id": each[3:6], "business_details": {"name": self.name}}
            for each in self.parties
        ]
        return {"token": token, "url": self.versions_url, "roles": roles}

    async def call(self, method, module, role, path="", body=None, **options):
        """Calls the interface that the server lists under this module and role."""
        url = self.endpoints[module, role]
        return await self.send(method, f"{url.rstrip('/')}/{path}" if path else url, body, **options)

    async def send(self, method, url, body=None, *, token=None, headers=None, params=None):
        ids = {"X-Request-ID": str(uuid4()), "X-Correlation-ID": str(uuid4())}
        headers = {"Authorization": self._header(token or self.its_token), **ids, **(headers or {})}
        async with self.provider.http.request(method, url, json=body, headers=headers, params=params) as response:
            said = await response.json(content_type=None) or {}
        return Answer(
            said.get("data"), said.get("status_code"), response.status, response.headers, said.get("status_message")
        )

    def _header(self, token):
        return f"Token {token if self.plain else base64.b64encode(token.encode()).decode()}"

    async def _handle(self, request):
        where, text = request.match_info, await request.text()
        place = where["module"], where.get("role", "").upper() or None, where.get("path", "").strip("/")
        asked = Asked(request.method, *place, dict(request.query), request.headers, json.loads(text) if text else None)
        self.requests.append(asked)
        if request.headers.get("Authorization") not in map(self._header, self.accepted):
            return web.Response(status=401)
        answer = self.answers.get((asked.method, asked.module), self.usual_answer)
        answer = answer(asked) if callable(answer) else answer
        answer = await answer if inspect.isawaitable(answer) else answer
        if isinstance(answer, web.Response):
            return answer
        answer = answer if isinstance(answer, Answer) else Answer(answer)
        envelope = {"data": answer.data, "status_code": answer.code, "timestamp": self.provider.clock.stamp()}
        envelope |= {"status_message": answer.message} if answer.message else {}
        return web.json_response(envelope if answer.code else answer.data, status=answer.status, headers=answer.headers)

    async def usual_answer(self, asked):
        match asked.method, asked.module:
            case "GET", "versions":
                return [{"version": version, "url": f"{self.url}details"} for version in self.versions]
            case "GET", "details":
                listed = [{"identifier": m, "role": role, "url": self.url_of(m, role)} for m, role in self.interfaces]
                own = {"identifier": "credentials", "role": "RECEIVER", "url": f"{self.url}credentials"}
                return {"version": "2.2.1", "endpoints": [own, *listed]}
            case "POST" | "PUT", "credentials":
                await self.discover(asked.body["url"], asked.body["token"])
                return self.credentials()
            case "GET", "credentials":
                return self.credentials()
            case "GET", _:
                return Answer(code=2000, status=404) if asked.path or asked.role == "RECEIVER" else self._page(asked)
        return None

    def _page(self, asked):
        since, offset = asked.query.get("date_from", "")[:19], int(asked.query.get("offset", 0))
        found = [each for each in self.lists.get(asked.module, ()) if each.get("last_updated", "9") >= since]
        limit = min(self.page_size, int(asked.query.get("limit", self.page_size)))
        headers = {"X-Total-Count": str(len(found)), "X-Limit": str(self.page_size)}
        if offset + limit < len(found):
            following = URL(self.url_of(asked.module, "SENDER")).with_query(asked.query | {"offset": offset + limit})
            headers["Link"] = f'<{following}>; rel="next"'
        return Answer(found[offset : offset + limit], headers=headers)
