import base64
import json
from importlib.resources import files

import pytest

from csms.operations.token_masks import quotes_any
from tests.support.clients.wire import agree
from tests.support.provider import PASSWORD, Refused
from tests.support.signed_records import Meter, reading
from tests.support.waiting import until


class Charges:
    """One charge after another on an OCPP 1.6 charger, each with 2,000 Wh by its plain register."""

    def __init__(self, alpha, charger):
        self.alpha, self.charger, self.count = alpha, charger, 0

    def values(self, records):
        samples = [{"value": record, "format": "SignedData"} for record in records]
        return [{"timestamp": self.at, "sampledValue": samples}] if samples else []

    async def make(self, records):
        self.count += 1
        await self.alpha.clock.sleep(1)
        await self.charger.start("T0", 2000 * self.count, self.alpha.clock.stamp(minutes_ago=900 - 60 * self.count))
        self.at = self.alpha.clock.stamp(minutes_ago=841 - 60 * self.count)
        stop = {"transactionId": self.charger.transaction, "meterStop": 2000 * self.count + 2000, "timestamp": self.at}
        await self.charger.call("StopTransaction", stop | {"transactionData": self.values(records)})
        return await self.outcome(self.count)

    async def send_late(self, records):
        late = {"connectorId": 1, "transactionId": self.charger.transaction, "meterValue": self.values(records)}
        await self.charger.call("MeterValues", late)
        return await self.outcome(self.count)

    async def outcome(self, number):
        await until(self.alpha.billing_caught_up)
        session = await self.alpha.run("session show", id=number)
        assert bool(session["bill"]) != bool(session["flags"])
        return session["signature"], session["energy_wh"], *session["flags"]


@pytest.fixture
async def charges(alpha, wire):
    await alpha.yard(per_kwh="0.30")
    return Charges(alpha, await wire())


async def test_a_meter_is_learnt_doubted_and_replaced(alpha, charges, clock):
    old, new = Meter(), Meter("M2")
    assert await charges.make(old.pair(0, 1.9)) == ("no-key", 2000)
    data = json.dumps({"meters": [{"connectorId": 1, "type": "SIGNATURE", "publicKey": old.key}]})
    transfer = {"vendorId": "generalConfiguration", "messageId": "setMeterConfiguration"}
    assert await charges.charger.call("DataTransfer", transfer | {"data": "[1]"}) == {"status": "Rejected"}
    assert await charges.charger.call("DataTransfer", transfer | {"data": data}) == {"status": "Accepted"}
    assert await charges.make(good := old.pair(2, 3.9505)) == ("verified", 1950.5)
    assert await charges.make(good) == ("replayed", 2000, "signature-replayed")
    begin, end = old.pair(4, 5)
    assert await charges.make([begin, end.replace('"RV": 5', '"RV": 9')]) == ("invalid", 2000, "signature-invalid")
    broken = old.record(reading("B", 5), reading("E", 6, ST="M"))
    assert await charges.make([broken]) == ("meter-error", 2000, "signature-meter-error")
    assert await charges.make(old.pair(7, 6)) == ("mismatch", 2000, "signature-mismatch")
    assert await charges.make(old.pair(7, 507)) == ("verified", 500_000, "meter-jump")
    assert await charges.make([]) == ("missing", 2000, "signature-missing")
    assert await charges.send_late(old.pair(507, 509.1)) == ("verified", 2100)
    assert await charges.send_late(["OCMF|{"]) == ("verified", 2100)
    assert await charges.make(new.with_key(new.pair(0, 1.8))) == ("key-changed", 2000, "signature-key-changed")
    await clock.jump(200)
    await until(lambda: alpha.column("alert list", "condition"), ["signed-readings"])

    assert await alpha.column("charger meter-keys", "state", id="CP0") == ["waiting", "in-use"]
    keys = await alpha.run("charger accept-meter-key", id="CP0")
    assert [(key["state"], key["key_source"], key["meter_serial"]) for key in keys] == [
        ("in-use", "accepted", "M2"),
        ("replaced", "learnt", "M1"),
    ]
    assert await charges.outcome(9) == ("verified", 1800)
    assert await charges.outcome(5) == ("meter-error", 2000, "signature-meter-error")
    assert old.key.encode() in await alpha.download("session signed", id=2)
    assert await charges.make(old.pair(600, 601)) == ("invalid", 2000, "signature-invalid")
    await alpha.run("charger remove-meter-key", id="CP0")
    assert await charges.make([]) == (None, 2000)
    assert await alpha.column("bill list", "credits") == [None] * 5


async def test_an_upgrade_holds_nothing_and_a_bill_stays(alpha, charges):
    meter, other = Meter(), Meter()
    await charges.make([])
    assert await charges.send_late(meter.pair(0, 1)) == ("no-key", 2000)
    (migration,) = (each for each in files("migrations").iterdir() if each.name.endswith("_signed_readings.sql"))
    await alpha.db.execute(next(line for line in migration.read_text().splitlines() if line.startswith("update evses")))
    assert await charges.make(other.with_key(meter.pair(1, 2))) == ("invalid", 2000)

    with pytest.raises(Refused, match="typing mistake"):
        await alpha.run("charger set-meter-key", id="CP0", public_key=meter.key[:-2])
    await alpha.run("charger set-meter-key", id="CP0", public_key=meter.key.lower())
    assert await charges.make(other.pair(2, 3)) == ("invalid", 2000, "signature-invalid")
    assert await charges.make([]) == (None, 2000)
    assert await charges.send_late(meter.pair(3, 4)) == ("verified", 2000)
    assert [(await alpha.run("session show", id=4))[name] for name in ("signed_wh", "key_source")] == [1000, "typed"]

    setting = {"key": "MeterPublicKey1", "readonly": True, "value": other.key}
    charges.charger.answer = lambda action, payload: (
        (3, {"configurationKey": [setting]}) if action == "GetConfiguration" else agree(action, payload)
    )
    assert await alpha.column("charger fetch-meter-key", "state", id="CP0") == ["waiting", "in-use"]
    assert await charges.outcome(3) == ("key-changed", 2000, "signature-key-changed")


async def test_a_stop_that_comes_after_the_bill_is_verified(alpha, charges, clock):
    meter, charger = Meter(), charges.charger
    await alpha.run("charger set-meter-key", id="CP0", public_key=meter.key)
    for number, signer, expected in [
        (1, meter, ("verified", 1900, [], "0.68")),
        (2, other := Meter("M2"), ("key-changed", 2000, ["signature-key-changed"], "0.36")),
    ]:
        await charger.start("T0", 2000 * number, clock.stamp(minutes_ago=300 - 100 * number))
        await charger.report(2000 * number + 1000, at=clock.stamp(minutes_ago=270 - 100 * number))
        await charger.call("StatusNotification", {"connectorId": 1, "errorCode": "NoError", "status": "Available"})
        assert (await alpha.run("session approve", id=number))["cost"] == "0.36"
        charges.at = clock.stamp(minutes_ago=240 - 100 * number)
        stop = {"transactionId": charger.transaction, "meterStop": 2000 * number + 2000, "timestamp": charges.at}
        records = signer.with_key(signer.pair(0, 1.9))
        await charger.call("StopTransaction", stop | {"transactionData": charges.values(records)})
        await until(alpha.billing_caught_up)
        session = await alpha.run("session show", id=number)
        assert tuple(session[name] for name in ("signature", "energy_wh", "flags", "cost")) == expected
    await alpha.run("charger set-meter-key", id="CP0", public_key=other.key)
    assert await charges.outcome(2) == ("verified", 1900)
    assert (await alpha.run("session show", id=2))["cost"] == "0.68"


async def test_a_token_in_a_record_is_shown_only_to_those_who_may_know_it(alpha, wire, clock):
    await alpha.run("owner add", name="elm")
    await alpha.run("site add", name="elm", owner="elm")
    await alpha.run("charger add", id="CP0", site="elm", password=PASSWORD)
    await alpha.run("token add", id=(card := "04A1B2C3D4"), driver="Flat 1")
    await alpha.run("token add", pin=(pin := "73519046"), driver="Flat 1")
    key = (await alpha.run("key add", name="elm", role="admin", owner="elm"))["key"]
    charges, meter = Charges(alpha, await wire()), Meter()
    for number, token in enumerate((card, pin), 1):
        record = meter.record(reading("B", 0), reading("E", 1), ID=token)
        wrapped = json.dumps({"signedMeterData": base64.b64encode(record.encode()).decode()})
        await charges.charger.start(token, 1000 * number, at := clock.stamp())
        charges.at, stop = at, {"transactionId": charges.charger.transaction, "meterStop": 1000 * number}
        values = charges.values([record, record.encode().hex(), wrapped])
        await charges.charger.call("StopTransaction", stop | {"timestamp": at, "transactionData": values})
        with pytest.raises(Refused, match="hidden from you"):
            await alpha.run("session signed", key, id=number)
        shown = [await alpha.run("session show", key, id=number), await alpha.run("charger log", key, id="CP0")]
        assert not quotes_any([token], str(shown))
    assert not quotes_any([pin], str(await alpha.run("charger log", id="CP0")))


@pytest.mark.parametrize(("scale", "stop_wh"), [(1, 4000), (0.001, 4000), (1.02, 4000), (1.2, 4000), (1, 9000)])
async def test_the_night_price_splits_a_signed_energy_by_the_plain_readings(alpha, wire, clock, scale, stop_wh):
    """It draws 3 kWh before 22:00, and 1 kWh after. Its records lack fields that OCPP 2.0.1 demands."""
    await alpha.run("tariff add", name="night", currency="EUR", per_kwh="1.00", night_per_kwh="0.10", vat="0")
    await alpha.yard(tariff="night", timezone="UTC")
    charger, meter = await wire(version="2.0.1"), Meter()
    await alpha.run("charger set-meter-key", id="CP0", public_key=meter.key)
    ten = (clock.now().hour - 22) % 24 * 60 + clock.now().minute + 1440
    await charger.start("T0", 500_000 * scale, clock.stamp(minutes_ago=ten + 15))
    await charger.report(503_000 * scale, at=clock.stamp(minutes_ago=ten))
    signed = {"signedMeterData": meter.record(reading("B", 500), reading("E", 504))}
    sample = {"value": (500_000 + stop_wh) * scale, "signedMeterValue": signed}
    await charger.event("Ended", clock.stamp(minutes_ago=ten - 15), [sample])
    session = await alpha.session()
    assert (session["energy_wh"], session["flags"], session["cost"]) == (4000, [], "3.10")


async def test_a_key_is_fetched_on_ocpp_2(alpha, wire):
    address = {"component": {"name": "FiscalMetering", "evse": {"id": 1}}, "variable": {"name": "PublicKey"}}
    await alpha.yard()
    charger, meter = await wire(version="2.0.1"), Meter()
    with pytest.raises(Refused):
        await alpha.run("charger fetch-meter-key", id="CP0")
    value = base64.b64encode(f"oca:base16:asn1:{meter.key}".encode()).decode()
    result = {"getVariableResult": [address | {"attributeStatus": "Accepted", "attributeValue": value}]}
    charger.answer = lambda action, payload: (
        (3, result) if payload == {"getVariableData": [address]} else agree(action, payload)
    )
    assert await alpha.column("charger fetch-meter-key", "public_key", id="CP0") == [meter.key]


async def test_an_owner_manages_its_own_keys_and_a_new_charger_starts_afresh(alpha, wire):
    await alpha.run("owner add", name="elm")
    await alpha.run("tariff add", name="day", currency="EUR", per_kwh="0.30", vat="0", owner="elm")
    await alpha.run("site add", name="elm", owner="elm", tariff="day")
    await alpha.run("charger add", id="CP0", site="elm", password=PASSWORD)
    await alpha.run("token add", id="T0", driver="Flat 1", owner="elm")
    key = (await alpha.run("key add", name="elm", role="operator", owner="elm"))["key"]
    charges, meter = Charges(alpha, await wire()), Meter()
    await alpha.run("charger set-meter-key", key, id="CP0", public_key=Meter().key)
    assert await charges.make(meter.pair(0, 1)) == ("invalid", 2000, "signature-invalid")
    setting = {"key": "MeterPublicKey[1]", "readonly": True, "value": meter.key}
    charges.charger.answer = lambda action, payload: (
        (3, {"configurationKey": [setting]}) if action == "GetConfiguration" else agree(action, payload)
    )
    await alpha.run("charger fetch-meter-key", key, id="CP0")
    await alpha.run("charger accept-meter-key", key, id="CP0")
    assert await charges.outcome(1) == ("verified", 1000)

    await charges.charger.drop()
    await until(lambda: alpha.db.fetchval("select not online from chargers"))
    await alpha.run("charger replace", id="CP0", new="CP1", password=PASSWORD, switched_off=True)
    charges.charger, new = await wire("CP1"), Meter("M2")
    assert await charges.make(new.with_key(new.pair(0, 1.5))) == ("verified", 1500)
    assert meter.key.encode() in await alpha.download("session signed", id=1)
