import pytest

from tests.support.money import picked
from tests.support.virtual_time import LoopClock


@pytest.fixture
def clock():
    return LoopClock("2026-11-30T12:00")


async def test_drivers_and_groups_of_one_name_at_two_owners_keep_their_own_fees_and_invoices(
    alpha, clock, new_visitor, user
):
    await alpha.run("owner add", name="Oak", legal_name="Oak Ltd", address="Oak 1")
    for owner, amount in (("ALPHA", "5"), ("Oak", "7")):
        await alpha.run("driver add", name="Flat 1", group=["flats"], owner=owner)
        await alpha.run("fee add", name="Rent", group="flats", amount="1", currency="EUR", owner=owner)
        (fee,) = await alpha.column("fee list", "id", owner=owner)
        form = (await (admin := await user()).get(path := f"/do/fee.set?id={fee}")).form
        assert (await admin.request("POST", path, data=form | {"amount": amount})).status == 303
    await clock.jump(86_400)
    await alpha.run("month close", month="2026-11")
    (invoice,) = await alpha.run("invoice to-drivers", owner="Oak")
    assert picked(await alpha.run("event list", type=["driver-invoice"], owner="Oak"), "type") == [
        ("driver-invoice.issued",)
    ]
    phone = new_visitor()
    await phone.get((await alpha.run("driver link", name="Flat 1", owner="Oak"))["link"])
    history = (await phone.get("/me/history")).text
    assert invoice["number"] in history
    assert ("€7.00" in history, "€5.00" in history) == (True, False)
