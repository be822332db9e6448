"""A provider and two owners, each with one of everything. ELM's things have the names in the commands' examples.

All that is OAK's has "oak" in it, and all that is the provider's has "ours".
"""

import re

from csms.db.isolation.connections import OwnerPool
from csms.db.isolation.tables import CLOSED, PROVIDER, SHARED, TABLES
from tests.card_payments.conftest import Phone
from tests.support.clients.visitor import Visitor
from tests.support.clients.wire import WireCharger, agree
from tests.support.money import charge
from tests.support.provider import PASSWORD, upload
from tests.support.servers.stripe import KEY, StripeStandIn
from tests.support.waiting import until

ELM, OAK = 2, 3
OWN_NAMES = {"site": "yard", "charger": "CP1", "driver": "Flat 12", "token": "04A1B2C3", "group": "staff"}
OWN_NAMES |= {"tariff": "day", "user": "caretaker", "key": "prometheus", "webhook": "crm"}
IBANS = {"ours": "DE89370400440532013000", "elm": "DE02120300000000202051", "oak": "DE02500105170137075030"}
_MARKS = re.compile(rf"\b(?:oak\b|ours[-@]|OAK-0|ALPHA-0)[\w-]*|{IBANS['ours']}|{IBANS['oak']}")
MT940 = (
    ":20:{mark}\n:25:{iban}\n:28C:1/1\n:60F:C260401EUR0,00\n:61:2604020402C7,00NTRFNONREF\n:86:{mark}-stranger\n"
    ":62F:C260402EUR7,00\n-\n"
)
_REPLIES = {"UnlockConnector": {"status": "Unlocked"}, "GetDiagnostics": {"fileName": "log.txt"}}
_REPLIES |= {"GetCompositeSchedule": {"status": "Accepted"}, "GetConfiguration": {"configurationKey": []}}
# Time changes these by itself.
_RESTLESS = {"alerts", "events", "uptime_spans", "bay_outages", "held_limits", "outbox", "audit_entries", "feeders"}
_RESTLESS |= {"emergency_offers", "emergency_visits", "pauses", "session_quarters"}


def names_of(mark):
    return {noun: f"{mark}-{noun}" for noun in OWN_NAMES}


def marks_in(text, source, but=()):
    """A settlement is between the provider and the owner, and so has the legal details of both."""
    but = [*but, *(("ours-company", "ours-street", "ours-vat", IBANS["ours"]) if "settlement" in source else ())]
    for given in but:
        text = re.sub(re.escape(given), "", text, flags=re.IGNORECASE)
    return {found[0] for found in _MARKS.finditer(text)}


async def signed_in(alpha, stack, name, **terms):
    stack.push_async_callback((visitor := Visitor(alpha)).http.close)
    await alpha.run("user add", name=name, **terms)
    await visitor.get((await alpha.run("user link", name=name))["link"])
    await visitor.get("/password")
    return visitor


async def add_local_webhook(alpha, owner, name, **fields):
    """An owner cannot add one on this machine, so it stands for a name that has come to lead here."""
    await alpha.run("webhook add", name="local", **fields)
    move = "update webhooks set name = $1, owner_id = (select id from owners where coalesce(name, 'ALPHA') = $2)"
    await alpha.db.execute(f"{move} where name = 'local'", name, owner)


async def populate(alpha, stack):
    details = {"address": "{}-street", "vat_id": "{}-vat", "legal_name": "{}-company", "payment_details": "{}-bank"}
    bank = {"vat": "19", "country": "DE", "creditor_id": "DE98ZZZ09999999999"}
    for mark in ("ours", "elm", "oak"):
        fields = {name: text.format(mark) for name, text in details.items()} | bank | {"iban": IBANS[mark]}
        await (alpha.run("provider set", **fields) if mark == "ours" else alpha.run("owner add", name=mark, **fields))
    owners = {"ALPHA": ("ours", names_of("ours")), "elm": ("elm", OWN_NAMES), "oak": ("oak", names_of("oak"))}
    lines = {owner: await _furnish(alpha, stack, owner, *named) for owner, named in owners.items()}
    await alpha.clock.jump(32 * 86400)
    await alpha.run("month close", month="2026-03")
    for owner, line in lines.items():
        await line.drop()
        await _take_cards(alpha, stack, await line.connect(), owner, *owners[owner])
        await _keep_busy(alpha, line, owner, *owners[owner])
    await lines["ALPHA"].drop()
    await lines["oak"].drop()
    await alpha.clock.jump(200)
    await alpha.clock.jump(200)
    await alpha.clock.sleep(20)


async def _furnish(alpha, stack, owner, mark, names):
    def run(command, **fields):
        return alpha.run(command, owner=owner, **fields)

    site, driver = names["site"], names["driver"]
    await run("tariff add", name=names["tariff"], currency="EUR", per_kwh="0.30", vat="19")
    await run("site add", name=site, limit_amps=63, tariff=names["tariff"], address=f"{mark}-lane")
    await alpha.run("circuit add", name="garage", site=site, limit_amps=32)
    await alpha.run("charger add", id=names["charger"], site=site, password=PASSWORD, connectors=3, note=f"{mark}-note")
    mandate = {"iban": IBANS[mark], "mandate": f"{mark}-mandate", "mandate_date": "2026-01-01"}
    person = {"email": f"{mark}@example.org", "reference": f"{mark}-flat", "address": f"{mark}-road"}
    await run("driver add", name=driver, group=[names["group"], "twins"], **person, **mandate)
    await run("driver add", name="Twin", reference=f"{mark}-twin", with_rent=True)
    await run("fee add", name=f"{mark}-rent", driver="Twin", amount="2", currency="EUR")
    await run("tariff add", name="hourly", currency="EUR", per_kwh="0.10", hourly=True)
    await run("token add", id=names["token"], driver=driver, note=f"{mark}-note")
    await run("fee add", name=f"{mark}-fee", driver=driver, amount="5", currency="EUR")
    await run("journal preset", chart="skr03")
    await run("user add", name=names["user"], role="operator", email=f"{mark}@example.org")
    await run("key add", name=names["key"], role="viewer")
    await add_local_webhook(
        alpha, owner, names["webhook"], url=f"{alpha.api_url}/{mark}-hook", type=["invoice.disputed"]
    )
    await alpha.run("priority grant", token=names["token"], level=1)
    await alpha.run("site costs", name=site, currency="EUR", per_kwh=["0.20"])
    await alpha.run("bay add", charger=names["charger"], connector=3, group=[names["group"]])
    line = await WireCharger(alpha, names["charger"], "1.6").connect()
    stack.push_async_callback(line.drop)
    await charge(line, names["token"], 9000, alpha.clock.stamp(90), alpha.clock.stamp(60))
    return line


async def _take_cards(alpha, stack, line, owner, mark, names):
    stripe = await StripeStandIn(alpha.clock, first_id=100 * [*IBANS].index(mark)).serve(stack)
    await alpha.run("checkout connect", secret_key=KEY, url=stripe.url, owner=owner)
    await alpha.run("visit open", site=names["site"], reserve="20")
    stack.push_async_callback((phone := Phone(alpha, stripe)).http.close)
    await phone.start(line, wh=0, url=await phone.begin(charger=names["charger"]))
    await alpha.clock.jump(1800)
    await line.stop(9000)
    await phone.reaches(state="done")
    await alpha.run("driver add", name=f"{mark}-saver", prepaid=True, owner=owner)
    link = (await alpha.run("driver link", name=f"{mark}-saver"))["link"]
    await phone.post(link, **(await phone.get(link)).form)
    await phone.get("/me/")
    await phone.pay(await phone.follow(await phone.post("/me/top-up", amount="30", currency="EUR")))
    await until(lambda: alpha.column("topup list", "taken", owner=owner), ["30.00"])


async def _keep_busy(alpha, line, owner, mark, names):
    charger, token = names["charger"], names["token"]
    await alpha.run("driver pay", name=names["driver"], amount="1", reference=f"{mark}-transfer")
    await alpha.run("debit create", owner=owner)
    await alpha.run("journal set", account="driver-receivable", number=f"{mark}-debtors", owner=owner)
    await alpha.run("bank import", file=upload(MT940.format(mark=mark, iban=IBANS[mark]), "bank.sta"), owner=owner)
    await charge(line, token, 4000, alpha.clock.stamp(50), alpha.clock.stamp(30))
    await line.start(token, wh=9000, at=alpha.clock.stamp(10))
    await line.authorize(f"{mark}-stranger")
    await line.call("StatusNotification", {"connectorId": 3, "status": "Faulted", "errorCode": "GroundFailure"})
    await alpha.run("reservation add", charger=charger, token=token, connector=2)
    await alpha.run("charger reset", id=charger, daily="03:00")
    store = "insert into files (name, charger_id, added_at, bytes, sha256) select $1, id, now(), 1, '' from chargers"
    file_id = await alpha.db.fetchval(f"{store} where ocpp_id = $2 returning id", f"{mark}-log", charger)
    await alpha.db.execute("insert into file_parts values ($1, 0, 'x')", file_id)
    await alpha.db.execute("update sessions set signed_values = $1 where userid = $2", [f"{mark}-signed"], token)
    await until(lambda: alpha.run("alert list", owner=owner))
    line.answer = lambda action, payload: (3, _REPLIES[action]) if action in _REPLIES else agree(action, payload)


async def shared_tables(alpha):
    """Those in which ELM sees a row that another sees too, and that are not meant to be shared."""
    tables = [name for name, rows in TABLES.items() if rows != SHARED]
    query = "select " + ", ".join(f"array(select md5(t::text) from {name} t) as {name}" for name in tables)
    own, *others = [await OwnerPool(alpha.db, owner_id).fetchrow(query) for owner_id in (ELM, OAK, PROVIDER)]
    return [name for name in tables if any({*own[name]} & {*theirs[name]} for theirs in others)]


async def rows_of_others(alpha):
    """A digest of each table, as OAK and as the provider have it."""
    tables = [name for name, rows in TABLES.items() if rows not in (SHARED, CLOSED) and name not in _RESTLESS]
    digests = (f"(select md5(string_agg(t::text, '' order by t::text)) from {name} t) as {name}" for name in tables)
    query = f"select {', '.join(digests)}"
    rows = {owner_id: await OwnerPool(alpha.db, owner_id).fetchrow(query) for owner_id in (OAK, PROVIDER)}
    return {(owner_id, table): row[table] for owner_id, row in rows.items() for table in tables}
