"""The page that a charger's QR code opens. It starts our own driver, and passes a guest on to their home."""

from urllib.parse import parse_qsl

from aiohttp import web

from csms.access.authorizer import Authorizer
from csms.billing.pages import render
from csms.errors import Failure, Forbidden, NotFound
from csms.fleet.lookup import Charger, lookup_charger
from csms.operations.context import Services
from csms.roaming.admin_codes import charger_code
from csms.roaming.own_drivers import act_for_own
from csms.tariffs.versions import tariff_at_charger
from csms.tariffs.wording import describe
from ispcp import ChargerCode

_HEADERS = {"Cache-Control": "no-store", "X-Frame-Options": "DENY", "Referrer-Policy": "no-referrer"}
_MOST_FORM_BYTES = 2000


def charger_page(services: Services, authorizer: Authorizer) -> list[web.RouteDef]:
    pool = services.pool

    async def page(request: web.Request) -> web.Response:
        code = ChargerCode.parse(request.raw_path)
        charger = await lookup_charger(pool, code.token.id) if code else None
        if not (code and charger) or charger.state == "retired":
            raise NotFound("this is not the code of one of our chargers")
        said, status = None, 200
        if request.method == "POST":
            try:
                said = await act(request, charger, code.connector)
            except Failure as failure:
                said, status = f"That did not work: {failure}.", failure.http_status
        tariff = await tariff_at_charger(pool, charger.id, services.clock.now(), evse_number=code.connector)
        onward = charger_code(services, charger.ocpp_id, code.connector).query()
        homes = await pool.fetch(
            "select provider_id, driver_page from peers where driver_page is not null and state = 'active' order by 1"
        )
        text = render(
            __package__,
            "charger",
            provider=services.provider_id,
            charger=charger.ocpp_id,
            connector=code.connector,
            online=charger.online,
            prices=describe(tariff).split("; ") if tariff else [],
            homes=[{"name": name, "url": f"{url}?{onward}"} for name, url in homes],
            said=said,
            failed=status != 200,
        )
        return web.Response(text=text, status=status, content_type="text/html", headers=_HEADERS)

    async def act(request: web.Request, charger: Charger, connector: int) -> str:
        body = await request.clone(client_max_size=_MOST_FORM_BYTES).read()
        form = dict(parse_qsl(body.decode("latin-1")))
        key = "".join(filter(str.isalnum, form.get("key", "")))
        # A card's number can be guessed, or read off the card.
        if not await pool.fetchval("select true from tokens where lower(uid) = lower($1) and kind = 'app'", key):
            raise Forbidden("that is not a phone key of ours")
        if form.get("action") == "stop":
            await act_for_own(services, authorizer, charger, connector, key, "stop")
            return "The charger is stopping."
        tariff = await act_for_own(services, authorizer, charger, connector, key, "start")
        return "Plug in within 5 minutes." + (f" You pay {describe(tariff)}." if tariff else "")

    return [web.get("/ispcp/charger", page), web.post("/ispcp/charger", page)]
