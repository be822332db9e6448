import pytest

from tests.support.waiting import until


@pytest.fixture(autouse=True)
async def chargers_and_cards(alpha):
    await alpha.yard(2, per_kwh="0.30")


async def test_readings_keep_their_fractions_and_add_up(alpha, wire, version):
    charger = await wire(version=version)
    await charger.start("t0", wh=1000)
    await charger.report(1500.5, amps=15.9)
    running = await alpha.session()
    assert (running["state"], running["token"], running["energy_wh"], running["cost"]) == (
        "active",
        "T0",
        500.5,
        "0.18",
    )
    assert [(r["energy_wh"], r["amps_l1"]) for r in running["readings"]][-1] == (1500.5, 15.9)
    await charger.stop(3000)
    ended = await alpha.session()
    assert (ended["state"], ended["energy_wh"], ended["cost"], ended["flags"]) == ("ended", 2000, "0.72", [])


async def test_a_replayed_queue_counts_once(alpha, wire, clock, version):
    began, read, ended = clock.stamp(90), clock.stamp(60), clock.stamp(30)
    transactions, readings = set(), []
    for _ in range(2):
        charger = await wire(version=version, boot=False)
        assert await charger.start("T0", at=began) == "Accepted"
        await charger.report(1500, at=read)
        await charger.stop(2000, at=ended)
        transactions.add(charger.transaction)
        readings.append((await alpha.session())["readings"])
        await alpha.run("token block", id="T0")  # a repeat still gets the first answer
    session = await alpha.session()
    assert (len(transactions), readings[0], session["flags"]) == (1, readings[1], [])
    assert (session["started_at"][:19], session["ended_at"][:19]) == (began[:19], ended[:19])
    await until(lambda: alpha.db.fetchval("select count(*) from bills"))
    await until(alpha.billing_caught_up)
    assert (await alpha.run("driver show", name="Driver 0"))["balances"] == [{"currency": "EUR", "owes": "0.36"}]


async def test_a_transaction_goes_on_over_a_restart(alpha, wire, version):
    charger = await wire(version=version)
    await charger.start("T0")
    await alpha.restart()
    assert await alpha.column("charger list", "online") == [False, False]
    await charger.connect(boot=False)
    await charger.report(1200)
    assert (await alpha.session())["energy_wh"] == 200


async def test_a_lost_stop_is_flagged_until_the_real_one_corrects_it(alpha, wire, clock, version):
    charger = await wire(version=version)
    await charger.start("T0", at=clock.stamp(90))
    await charger.report(1500, at=clock.stamp(80))
    first = charger.transaction
    await charger.start("T1", wh=2000)
    old = await alpha.run("session show", id=1)
    assert (old["state"], old["energy_wh"], old["flags"]) == ("ended", 500, ["stop-missing"])
    await until(alpha.billing_caught_up)
    assert (await alpha.run("driver show", name="Driver 0"))["balances"] == []

    charger.transaction = first
    await charger.stop(2000, at=clock.stamp(70))
    assert [(s["state"], s["energy_wh"], s["flags"]) for s in await alpha.run("session list")] == [
        ("active", 0, []),
        ("ended", 1000, []),
    ]
    await until(lambda: alpha.db.fetchval("select sum(gross)::text from bills"), "0.36")


async def test_a_stop_without_a_start_is_kept_for_review(alpha, wire, clock, version):
    charger, at = await wire(version=version), clock.stamp()
    charger.transaction = -1 if version == "1.6" else "-1"
    for wh in (5000, 7000, 5000):
        await charger.stop(wh, at=at)
    sessions = await alpha.run("session list", flagged=True)
    assert [(s["energy_wh"], "start-missing" in s["flags"]) for s in sessions] == [(0, True)] * 2


async def test_one_charger_cannot_stop_anothers_transaction(alpha, wire):
    own, other = await wire("CP0"), await wire("CP1")
    await own.start("T0")
    other.transaction = own.transaction
    await other.report(9000)
    await other.stop(9000)
    session = await alpha.run("session show", id=1)
    assert (session["state"], session["energy_wh"]) == ("active", 0)


@pytest.mark.parametrize(
    ("start", "stop_wh", "flags"),
    [
        ({"token": "T0", "wh": 5000}, 100, ["meter-backwards"]),
        ({"token": "T0", "wh": 2**63}, 100, ["start-reading-missing"]),
        ({"token": "T0", "at": "2999-01-01T00:00:00Z"}, 2000, ["time-estimated"]),
        ({"token": "T0"}, 90_000, ["meter-jump"]),
        ({"token": "NOBODY"}, 2000, ["not-authorized"]),
    ],
)
async def test_doubtful_charging_is_flagged_and_not_billed(alpha, wire, start, stop_wh, flags):
    charger = await wire()
    await charger.start(**start)
    await charger.stop(stop_wh)
    assert (await alpha.session())["flags"] == flags
    await until(alpha.billing_caught_up)
    assert await alpha.db.fetchval("select count(*) from bills") == 0


async def test_the_token_the_evse_and_the_first_register_may_come_after_the_start(alpha, wire):
    charger = await wire(version="2.0.1")
    charger.transaction = "plugged-in-first"
    assert await charger.event("Started") == {}
    for token, status in [("NOBODY", "Invalid"), ("T0", "Accepted"), ("T1", "Accepted")]:
        reply = await charger.event("Updated", idToken=charger.id_token(token), evse={"id": 2})
        assert reply["idTokenInfo"]["status"] == status
    await charger.event(
        "Ended", samples=[{"value": 100, "context": "Transaction.Begin"}, {"value": 350, "context": "Transaction.End"}]
    )
    session = await alpha.session()
    assert (session["connector"], session["driver"], session["energy_wh"], session["flags"]) == (2, "Driver 0", 250, [])


async def test_blocking_a_token_stops_its_charging(alpha, wire):
    charger = await wire()
    await charger.start("T0")
    await alpha.run("token block", id="T0")
    await until(lambda: charger.sent("RemoteStopTransaction")[:1], [{"transactionId": charger.transaction}])


async def test_a_card_that_changes_hands_leaves_earlier_charging_with_its_holder(alpha, wire, clock):
    charger = await wire()
    await alpha.run("token set", id="T0", driver="Newcomer")
    await charger.start("T0", at=clock.stamp(minutes_ago=60))  # from the charger's queue
    await charger.start("T0", at=clock.stamp())
    assert await alpha.column("session list", "driver") == ["Newcomer", "Driver 0"]


async def test_connectors_report_their_status(alpha, wire):
    status = {"connectorId": 2, "status": "Faulted", "errorCode": "GroundFailure"}
    await (await wire()).call("StatusNotification", status)
    connectors = (await alpha.run("charger show", id="CP0"))["connectors"]
    assert [(c["number"], c["max_amps"], c["status"], c["error"]) for c in connectors] == [
        (1, 32, None, None),
        (2, 32, "faulted", "GroundFailure"),
    ]


async def test_a_second_stop_of_a_transaction_that_we_never_saw_start_makes_no_second_one(alpha, wire):
    charger = await wire()
    charger.transaction = 41
    for wh in (5000, 7000):
        await charger.stop(wh)
    assert {"start-missing", "second-stop"} <= {*(await alpha.session())["flags"]}
