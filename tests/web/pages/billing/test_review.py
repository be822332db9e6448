from tests.support.money import charge
from tests.support.waiting import until


async def test_each_review_says_what_becomes_of_the_bill_also_to_a_user_of_one_site(alpha, wire, user, clock):
    await alpha.yard(per_kwh="0.25")
    await charge(await wire(), "T0", 100_000, clock.stamp(60), clock.stamp())
    clerk = await user("clerk", role="finance", site=["yard"])
    approve = await clerk.get("/do/session.approve?id=1")
    assert "The meter rose faster" in approve.text
    assert "Driver 0 is billed €30.00." in approve.text
    assert "Nobody is billed" in (await clerk.get("/do/session.void?id=1")).text
    assert (await clerk.post("/do/session.approve?id=1", **approve.form)).status == 303
    assert "Bill 1 for €30.00 is cancelled by a credit." in (await clerk.get("/do/session.void?id=1")).text

    form = (await clerk.get("/do/session.correct?id=1")).form
    assert not {"driver", "tariff"} & form.keys()
    assert (await clerk.post("/do/session.correct?id=1", **form)).status == 400
    assert (await clerk.post("/do/session.correct?id=1", **form | {"kwh": "8"})).status == 303
    assert await alpha.column("bill list", "gross") == ["2.40", "-30.00", "30.00"]
    assert "cancelled by credit 2" in (await clerk.get("/bills/1")).text
    for link in (await clerk.get("/bills/2")).links + (await clerk.get("/sessions/1")).links:
        assert link.startswith("#") or (await clerk.get(link)).status < 400, link


async def test_a_corrected_time_is_in_the_sites_zone(alpha, wire, user):
    await alpha.yard(per_kwh="0.25", timezone="Asia/Tokyo")
    await alpha.run("provider set", timezone="UTC")
    await charge(await wire(), "T0", 1000, "2026-01-05T10:00:00Z", "2026-01-05T11:00:00Z")
    admin = await user()
    form = (await admin.get("/do/session.correct?id=1")).form
    await admin.post("/do/session.correct?id=1", **form | {"end": form["end"].replace("20:00", "19:30")})
    assert (await alpha.session())["ended_at"].startswith("2026-01-05T10:30:00")


async def test_a_correction_shows_its_price_first_and_changes_nothing(alpha, gamma, wire, user, clock):
    await alpha.yard(per_kwh="0.25")
    await charge(await wire(), "GAMMA*U1", 4000, clock.stamp(60), clock.stamp())
    await until(lambda: alpha.column("invoice list", "state"), ["accepted"])
    admin, address = await user(), "/do/session.correct?id=1"
    form = (await admin.get(address)).form
    assert (await admin.post(address, **form | {"kwh": "much"}, again="preview")).status == 400
    preview = await admin.get((await admin.post(address, **form | {"kwh": "8"}, again="preview")).headers["Location"])
    assert "GAMMA would pay €2.40 for 8.000 kWh." in preview.text
    assert (await alpha.run("session correct", id=1, kwh="8", dry_run=True))["bill"] == 1
    assert await alpha.column("bill list", "gross") == ["1.20"]
    await admin.post(address, **preview.form)
    await until(lambda: alpha.column("invoice list", "number"), ["ALPHA-000003", "ALPHA-000002", "ALPHA-000001"])
    assert await alpha.column("bill list", "gross") == ["2.40", "-1.20", "1.20"]
