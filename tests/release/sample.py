"""A small installation with something of every kind, and the questions whose answers an upgrade must keep."""

from tests.support.money import charge
from tests.support.provider import PASSWORD, upload
from tests.support.waiting import until

_LISTS = (
    "site",
    "circuit",
    "meter",
    "feeder",
    "driver",
    "group",
    "token",
    "priority",
    "bay",
    "tariff",
    "session",
    "peer",
)
QUESTIONS = {
    **{noun: (f"{noun} list", {}) for noun in (*_LISTS, "bill", "invoice", "ledger", "month", "user", "webhook")},
    "steering": ("charger steering", {"id": "CP9"}),
    "readings": ("session show", {"id": 1}),
    "paid invoice": ("invoice show", {"id": 1}),
    "peer's balance": ("peer balance", {"id": "BETA"}),
    "driver's balance": ("driver show", {"name": "Driver 0"}),
    "statement": ("statement", {"month": "2026-10"}),
    "assignments": ("tariff assignments", {}),
    "hourly prices": ("tariff prices", {"name": "spot", "from": "2026-10-01"}),
    "audit": ("audit list", {}),
}


async def fill(alpha, beta, wire):
    await alpha.pair(beta, trust_priority=True)
    await alpha.run("provider set", legal_name="Ærø Estate", timezone="Europe/Copenhagen")
    await alpha.yard(2, per_kwh="0.30", timezone="Europe/Copenhagen")
    await _wiring(alpha)
    await _people(alpha)
    await _money(alpha, beta, await wire(), await wire("CP1", "2.0.1"))


async def _wiring(alpha):
    await alpha.run("site add", name="garage", limit_amps=63, weekly=["mon-fri 07:00-17:00=32"], timezone="UTC")
    await alpha.run("circuit add", name="east", site="garage", limit_amps=32)
    await alpha.run("meter set", site="garage", worst_amps=20)
    await alpha.run("charger add", id="CP9", site="garage", circuit="east", password=PASSWORD, guaranteed_amps=10)
    await alpha.run("charger set-steering", id="CP9", unit="watts")
    await alpha.run("feeder add", name="street", capacity=40, site=["garage"], window=["mon 01:00-02:00"])


async def _people(alpha):
    await alpha.run("group add", name="staff")
    await alpha.run("driver set", name="Driver 1", group=["staff"], email="flat1@example.org")
    await alpha.run("driver need", name="Driver 1", kwh=20, by="07:00")
    await alpha.run("bay add", charger="CP9", group=["staff"])
    await alpha.run("token add", id="MEDIC")
    await alpha.run("priority grant", token="MEDIC", level=1, authority="Ambulance service")
    await alpha.run("user add", name="caretaker", role="operator", site=["garage"])
    await alpha.run("webhook add", name="books", url="https://127.0.0.1:1/hook", type=["month.closed"], site=["garage"])
    await alpha.run("webhook set", name="books", enabled=False)


async def _money(alpha, beta, old, new):
    await alpha.run("tariff add", name="spot", currency="EUR", per_kwh="0.05", hourly=True, vat="0")
    prices = "start,price\n2026-10-21T00:00:00Z,0.11\n2026-10-21T01:00:00Z,0.12\n"
    await alpha.run("tariff import", name="spot", file=upload(prices))
    await old.start("T0", at="2026-10-02T18:00:00Z")
    await old.report(3500.5, amps=16, at="2026-10-02T19:00:00Z")
    await old.stop(1000 + 12_345, at="2026-10-02T22:00:00Z")
    await charge(new, "T1", 7000, "2026-10-03T18:00:00Z", "2026-10-03T22:00:00Z")
    await alpha.run("session correct", id=2, kwh="6.5", note="the meter was replaced")
    await alpha.run("driver pay", name="Driver 0", amount="3.00", reference="transfer 1")

    await beta.run("token add", id="GUEST", driver="Visitor")
    await new.charge(await beta.card("GUEST"), 5000)
    await until(lambda: beta.column("invoice list", "state"), ["accepted"])
    await beta.run("invoice pay", id=1, reference="transfer 2")
    await until(lambda: alpha.column("invoice list", "state"), ["paid"])

    await alpha.clock.go_to("2026-11-02T12:00:00")
    await alpha.run("month close", month="2026-10")
    await old.start("T0")
    await alpha.run("tariff set", name="day", per_kwh="0.40")
    await until(alpha.billing_caught_up)
    await until(lambda: alpha.db.fetchval("select count(*) from outbox"), 0)
