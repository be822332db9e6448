"""A stand-in for Stripe, written from its API reference: Checkout, holds, refunds, disputes, idempotency and events."""

import asyncio
import hmac
import itertools
import json
import time

import aiohttp
from aiohttp import web
from aiohttp.test_utils import TestServer

KEY = "sk_test_stand_in_0123456789"
HOLD_SECONDS = 7 * 86400
MINIMUM = {"eur": 50, "jpy": 50}


def refusal(status, message, kind="invalid_request_error", code=None):
    return status, {"error": {"type": kind, "message": message, "code": code}}


class StripeStandIn:
    """`fault` is asked about each call: `down` refuses it, `lost` drops its answer, and a function runs before that."""

    def __init__(self, clock, first_id=1):
        self.clock, self.fault, self.sends_webhooks = clock, lambda _call: None, True
        self.sessions, self.intents, self.refunds, self.endpoints = {}, {}, [], {}
        self.events, self.disputes, self.refund_status = [], {}, "succeeded"
        self._answers, self._ids, self._sending = {}, itertools.count(first_id), set()

    async def serve(self, stack):
        app = web.Application()
        app.router.add_route("*", "/page/{id}", self._page)
        for method, path, call in [
            ("POST", "checkout/sessions", self._create_session),
            ("GET", "checkout/sessions", self._list_sessions),
            ("GET", "checkout/sessions/{id}", self._session),
            ("GET", "payment_intents/{id}", self._intent),
            ("POST", "payment_intents/{id}/capture", self._capture),
            ("POST", "payment_intents/{id}/cancel", self._cancel),
            ("POST", "refunds", self._refund),
            ("GET", "refunds", self._list_refunds),
            ("GET", "disputes", self._list_disputes),
            ("GET", "events", self._list_events),
            ("POST", "webhook_endpoints", self._add_endpoint),
            ("GET", "webhook_endpoints", self._list_endpoints),
            ("DELETE", "webhook_endpoints/{id}", self._remove_endpoint),
        ]:
            app.router.add_route(method, f"/v1/{path}", self._handler(call))
        self.url = str((await stack.enter_async_context(TestServer(app, host="127.0.0.1"))).make_url(""))
        self._http = await stack.enter_async_context(aiohttp.ClientSession())
        stack.callback(lambda: [task.cancel() for task in self._sending])
        return self

    def pay(self, url, email="visitor@example.org"):
        """What a person does on the page. Returns where they are sent, and the payment."""
        session = self._expired(self.sessions[url.rpartition("/")[2]])
        assert session["status"] == "open"
        holds = session["form"]["payment_intent_data[capture_method]"] == "manual"
        details = {"card": {"capture_before": self._now() + HOLD_SECONDS}}
        intent = self._new("pi", "payment_intent", amount=session["amount_total"], currency=session["currency"])
        intent["latest_charge"] = self._new("ch", "charge", payment_method_details=details)
        intent |= {"status": "requires_capture" if holds else "succeeded"}
        intent["amount_received"] = 0 if holds else intent["amount"]
        self.intents[intent["id"]] = intent
        session |= {"status": "complete", "payment_intent": intent["id"], "customer_details": {"email": email}}
        self._announce("checkout.session.completed", session)
        return session["form"]["success_url"], intent

    def kept(self, intent):
        """What the card has paid in the end."""
        own = [each for each in self.refunds if each["payment_intent"] == intent["id"] and each["status"] != "failed"]
        moves = self.disputes.get(intent["id"], {}).get("balance_transactions", [])
        return intent["amount_received"] - sum(each["amount"] for each in own) + sum(each["amount"] for each in moves)

    def dispute(self, intent):
        amount, intent["latest_charge"]["disputed"] = self.kept(intent), True
        dispute = self._new("du", "dispute", payment_intent=intent["id"], amount=amount, status="needs_response")
        self.disputes[intent["id"]] = dispute | {"balance_transactions": [{"amount": -amount}]}
        self._announce("charge.dispute.created", dispute)

    def win_dispute(self, intent):
        (dispute := self.disputes[intent["id"]])["balance_transactions"].append({"amount": dispute["amount"]})
        dispute["status"] = "won"
        self._announce("charge.dispute.closed", dispute)

    def refund_by_hand(self, intent, amount):
        assert self._refund({"payment_intent": intent["id"], "amount": amount})[0] == 200

    async def send(self, event, secret=None):
        (endpoint,) = self.endpoints.values()
        body, at = json.dumps(event), int(time.time())  # the library checks its age by the real clock
        signature = hmac.new((secret or endpoint["secret"]).encode(), f"{at}.{body}".encode(), "sha256").hexdigest()
        try:
            headers = {"Stripe-Signature": f"t={at},v1={signature}"}
            async with self._http.post(endpoint["url"], data=body, headers=headers) as response:
                return response.status
        except aiohttp.ClientError:
            return None

    def _handler(self, call):
        async def handle(request):
            form, name = dict(await request.post()) | dict(request.query), call.__name__.lstrip("_")
            if (given := request.headers["Authorization"]) != f"Bearer {KEY}":
                status, body = refusal(401, f"Invalid API Key provided: {given[7:]}")
            elif (fault := self.fault(name)) == "down":
                status, body = refusal(503, "Unavailable", "api_error")
            else:
                status, body = self._once(request, form, lambda: call(form, **request.match_info))
                if fault:
                    await fault() if callable(fault) else None
                    request.transport and request.transport.abort()
            return web.json_response(body, status=status)

        return handle

    def _once(self, request, form, call):
        """A key gets its first answer again, and is refused with other parameters."""
        if request.method != "POST":
            return call()
        key, asked = request.headers["Idempotency-Key"], (request.path, form)
        if key not in self._answers:
            self._answers[key] = asked, json.dumps(call())
        first, answer = self._answers[key]
        return json.loads(answer) if first == asked else refusal(400, "Other parameters", "idempotency_error")

    async def _page(self, request):
        if request.method == "POST":
            raise web.HTTPSeeOther(self.pay(request.path)[0])
        return web.Response(text='<form method="post"><button>Pay</button></form>', content_type="text/html")

    def _create_session(self, form):
        if not 1800 <= int(form["expires_at"]) - self._now() <= 86400:
            return refusal(400, "expires_at must be from 30 minutes to 24 hours ahead")
        price = {name: form[f"line_items[0][price_data][{name}]"] for name in ("currency", "unit_amount")}
        notes = {name[9:-1]: value for name, value in form.items() if name.startswith("metadata[")}
        session = self._new("cs", "checkout.session", status="open", form=form, metadata=notes, payment_intent=None)
        session |= {"currency": price["currency"], "amount_total": int(price["unit_amount"])}
        self.sessions[session["id"]], session["url"] = session, f"{self.url}/page/{session['id']}"
        return 200, session

    def _list_sessions(self, form):
        return self._list([each for each in self.sessions.values() if each["created"] >= int(form["created[gte]"])])

    def _session(self, _form, id):
        if id not in self.sessions:
            return refusal(404, "No such checkout.session", code="resource_missing")
        return 200, self._expired(self.sessions[id])

    def _expired(self, session):
        if session["status"] == "open" and self._now() >= int(session["form"]["expires_at"]):
            session |= {"status": "expired", "url": None}
        return session

    def _intent(self, _form, id):
        intent = self.intents[id]
        if intent["status"] == "requires_capture" and self._now() >= intent["created"] + HOLD_SECONDS:
            intent["status"] = "canceled"
        return 200, intent

    def _capture(self, form, id):
        (_, intent), amount = self._intent(form, id), int(form["amount_to_capture"])
        if intent["status"] != "requires_capture" or amount > intent["amount"]:
            return refusal(400, "It cannot be captured", code="payment_intent_unexpected_state")
        if amount < MINIMUM[intent["currency"]]:
            return refusal(400, "Amount must be at least 0.50", code="amount_too_small")
        intent |= {"status": "succeeded", "amount_received": amount}
        self._announce("payment_intent.succeeded", intent)
        return 200, intent

    def _cancel(self, form, id):
        _, intent = self._intent(form, id)
        if intent["status"] != "requires_capture":
            return refusal(400, "It cannot be canceled", code="payment_intent_unexpected_state")
        intent["status"] = "canceled"
        self._announce("payment_intent.canceled", intent)
        return 200, intent

    def _refund(self, form):
        intent, amount = self.intents[form["payment_intent"]], int(form["amount"])
        if not 0 < amount <= self.kept(intent):
            return refusal(400, "The amount is more than is left")
        refund = self._new("re", "refund", payment_intent=intent["id"], amount=amount, status=self.refund_status)
        self.refunds.append(refund)
        self._announce("charge.refunded", intent["latest_charge"] | {"payment_intent": intent["id"]})
        return 200, refund

    def _list_refunds(self, form):
        return self._list([each for each in self.refunds if each["payment_intent"] == form.get("payment_intent")])

    def _list_disputes(self, form):
        return self._list([self.disputes[form["payment_intent"]]])

    def _list_events(self, form):
        kinds = [value for name, value in form.items() if name.startswith("types[")]
        return self._list([e for e in self.events if e["type"] in kinds and e["created"] >= int(form["created[gte]"])])

    def _add_endpoint(self, form):
        events = [value for name, value in form.items() if name.startswith("enabled_events")]
        endpoint = self._new("we", "webhook_endpoint", url=form["url"], enabled_events=events)
        self.endpoints[endpoint["id"]], endpoint["secret"] = endpoint, f"whsec_stand_in_{endpoint['id']}"
        return 200, endpoint

    def _list_endpoints(self, _form):
        return self._list([each | {"secret": None} for each in self.endpoints.values()])

    def _remove_endpoint(self, _form, id):
        return 200, self.endpoints.pop(id) | {"deleted": True}

    def _list(self, items):
        return 200, {"object": "list", "url": "", "has_more": False, "data": items}

    def _new(self, prefix, kind, **fields):
        return {"id": f"{prefix}_{next(self._ids)}", "object": kind, "created": self._now(), **fields}

    def _now(self):
        return int(self.clock.now().timestamp())

    def _announce(self, kind, about):
        self.events.append(event := self._new("evt", "event", type=kind, data={"object": dict(about)}))
        if self.sends_webhooks and any(kind in each["enabled_events"] for each in self.endpoints.values()):
            self._sending.add(task := asyncio.create_task(self.send(event)))
            task.add_done_callback(self._sending.discard)
