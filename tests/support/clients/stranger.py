import asyncio
import json
import uuid

from aiohttp import web

THEIR_KEY, OUR_KEY = "from-the-stranger-0123456789", "to-the-stranger-0123456789"


class Stranger:
    """Another company's ISPCP service, written without the library."""

    def __init__(self, provider, name):
        self.provider, self.name, self.key = provider, name, f"{THEIR_KEY}-{name}"
        self.seen, self.bills, self.scripted = [], [], {}
        self.answering = asyncio.Event()
        self.answering.set()

    async def handle(self, request):
        message, body = request.match_info["message"], await request.json()
        assert request.headers["Authorization"] == f"Bearer {OUR_KEY}"
        self.seen.append((message, body))
        await self.answering.wait()
        reply = {"reqid": body["reqid"], "status": "accepted", "added-later": True}
        if message == "authorize-req":
            reply |= {"authid": str(uuid.uuid4()), "expires": self.provider.clock.stamp(-15), "priority": "1"}
        if message == "bill-req":
            reply |= {"bills": [bill for bill in self.bills if bill["billid"] in body.get("billids", [bill["billid"]])]}
        script = self.scripted[message].pop(0) if self.scripted.get(message) else {}
        return script if isinstance(script, web.Response) else web.json_response(reply | script)

    def asked(self, message):
        return [body for name, body in self.seen if name == message]

    def card(self, user="U1"):
        return json.dumps({"svr": self.url, "id": user, "sp": self.name, "inf": "priority=1"})

    async def post(self, message, key=None, **fields):
        body = {"reqid": str(uuid.uuid4()), "sp": {"srv": self.url, "name": self.name}, **fields}
        headers = {"Authorization": f"Bearer {key or self.key}"}
        async with self.provider.http.post(f"/ispcp/{message}", json=body, headers=headers) as response:
            return await response.json(content_type=None)

    async def bill(self, billid, user="T0", **changes):
        """Authorize one of the provider's drivers, and write a bill for them."""
        authid, now = (await self.post("authorize-req", userid=user))["authid"], self.provider.clock.stamp()
        bill = {"billid": billid, "authid": authid, "userid": user, "cpid": "G1", "start": now, "end": now}
        bill |= {"energy_wh": 4000, "currency": "EUR", "amount_excl_vat": "1.00", "amount": "1.20"}
        self.bills.append(bill | changes)
        return self.bills[-1]

    async def invoice(self, invoiceid, billids, amount="1.20", **fields):
        return await self.post(
            "payment-req", invoiceid=invoiceid, billids=billids, amount=amount, currency="EUR", **fields
        )
