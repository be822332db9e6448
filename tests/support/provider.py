import base64
import contextlib
import functools
import json
from urllib.parse import quote

import aiohttp
import jsonschema_rs

from csms import app
from csms.admin_modules import OPERATIONS
from csms.listeners.ports import listening
from csms.settings import Settings
from tests.support.ports import keep_for_a_restart

PASSWORD = "a-password-of-some-length"
PUBLIC = {"public": True, "address": "Quay 1", "city": "Kiel", "latitude": 54.3, "longitude": 10.1}  # a site's fields


class Refused(Exception):
    def __init__(self, problem):
        super().__init__(problem["detail"])
        self.status, self.field = problem["status"], problem.get("field")


def upload(content, name="file.csv"):
    return {
        "name": name,
        "content": base64.b64encode(content.encode() if isinstance(content, str) else content).decode(),
    }


def as_query(fields):
    return {name: value if isinstance(value, list | tuple) else str(value) for name, value in fields.items()}


@functools.cache
def documented_result(operation):
    """So that every test also holds the API to its OpenAPI document."""
    return jsonschema_rs.validator_for(operation.output.json_schema(mode="serialization"), validate_formats=True)


class Provider:
    """The whole server, in this process, on real sockets and its own database."""

    def __init__(self, name, database_url, data_dir, clock, **settings):
        self.name, self.database_url, self.data_dir, self.clock = name, database_url, data_dir, clock
        self._settings = {"ocpp_port": 0, "http_port": 0, **settings}
        self._stack = contextlib.AsyncExitStack()

    async def start(self):
        self.data_dir.mkdir(exist_ok=True)
        settings = Settings(
            provider_id=self.name, data_dir=self.data_dir, database_url=self.database_url, **self._settings
        )
        ports = self._stack.enter_context(listening(settings))
        self._settings |= {"ocpp_port": ports.ocpp.getsockname()[1], "http_port": ports.http.getsockname()[1]}
        self.services = await self._stack.enter_async_context(
            app.running(settings, ports, self.database_url, self.clock)
        )
        self.db = self.services.pool
        await self.attach(ports.addresses)

    async def attach(self, addresses):
        """Also to a server in another process."""
        self.api_url, self.ocpp_url, self.ispcp_url, self.tls_url, _ = addresses
        self.key = (self.data_dir / "admin.key").read_text().strip()
        self.http = await self._stack.enter_async_context(
            aiohttp.ClientSession(self.api_url, connector=aiohttp.TCPConnector(ssl=False))
        )

    async def stop(self):
        await self._stack.aclose()
        for port in filter(None, (self._settings["ocpp_port"], self._settings["http_port"])):
            keep_for_a_restart(port)

    async def restart(self):
        await self.stop()
        await self.start()

    async def run(self, command, api_key=None, **fields):
        """An operation by its command's words, through the admin API."""
        (operation,) = [operation for operation in OPERATIONS if operation.command == command]
        status, body = await self.exchange(operation, api_key or self.key, fields)
        if status != 200:
            raise Refused(json.loads(body))
        documented_result(operation).validate(reply := json.loads(body))
        return reply

    async def download(self, command, **fields):
        (operation,) = [operation for operation in OPERATIONS if operation.command == command]
        status, body = await self.exchange(operation, self.key, fields)
        assert status == 200, body
        return body

    async def exchange(self, operation, api_key, fields):
        """The status and the body."""
        path = operation.path.format(**{name: quote(str(fields[name]), safe="") for name in operation.path_fields})
        fields = {name: value for name, value in fields.items() if name not in operation.path_fields}
        content = {"json": fields} if operation.has_body else {"params": as_query(fields)}
        headers = {"Authorization": f"Bearer {api_key}"}
        async with self.http.request(operation.method, f"/api/v1{path}", headers=headers, **content) as response:
            return response.status, await response.read()

    async def yard(self, chargers=1, *, per_kwh=None, **site):
        """A site with the chargers CP0, CP1... and the tokens T0, T1..., which Driver 0, Driver 1... hold."""
        if per_kwh:
            await self.run("tariff add", name="day", currency="EUR", per_kwh=per_kwh, vat="20")
            site["tariff"] = "day"
        await self.run("site add", name="yard", **site)
        for n in range(chargers):
            await self.run("charger add", id=f"CP{n}", site="yard", password=PASSWORD)
            await self.run("token add", id=f"T{n}", driver=f"Driver {n}")

    async def pair(self, other, **options):
        there, back = f"from-{self.name}-to-{other.name}-0123", f"from-{other.name}-to-{self.name}-0123"
        await self.run("peer add", id=other.name, url=other.ispcp_url, send_key=there, accept_key=back, **options)
        await other.run("peer add", id=self.name, url=self.ispcp_url, send_key=back, accept_key=there)

    async def register(self, other, url=None):
        """Makes an OCPI link."""
        invitation = await self.run("peer invite", id=other.name, protocol="ocpi", url=url or other.api_url)
        await other.run("peer register", id=self.name, **{name: invitation[name] for name in ("versions_url", "token")})

    async def card(self, token):
        return json.dumps(await self.run("token card", id=token))

    async def column(self, command, name, /, **fields):
        return [row[name] for row in await self.run(command, **fields)]

    async def tell(self, verb, charger="CP0", **fields):
        """A charger's reply to one of its commands."""
        (result,) = await self.run(f"charger {verb}", id=charger, **fields)
        return result["reply"]

    async def repairs(self, charger="CP0"):
        return {repair["kind"] for repair in (await self.run("charger show", id=charger))["repairs"]}

    async def session(self):
        """The only one."""
        (session,) = await self.run("session list")
        return await self.run("session show", id=session["id"])

    async def billing_caught_up(self):
        return await self.db.fetchval(
            """select max(coalesce(e.position, 1e18)) = (select position from event_cursors where follower = 'billing')
               from events e"""
        )
