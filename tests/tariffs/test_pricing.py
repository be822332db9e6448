import json
from decimal import Decimal
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from csms.tariffs.ocpi import Tariff
from csms.tariffs.pricing import price
from tests.support.provider import Refused, upload


def ocpi(per_kwh, vat=None, currency="EUR", **changes):
    component = {"type": "ENERGY", "price": per_kwh, "vat": vat, "step_size": 1} | changes
    return {"id": "1", "currency": currency, "elements": [{"price_components": [component]}]}


@pytest.mark.parametrize(
    ("tariff", "wh", "net", "gross"),
    [
        (ocpi(0.30, 20), "5000", "1.50", "1.80"),
        (ocpi(0.25), "20", "0.01", "0.01"),
        (ocpi(0.25, 10, step_size=500), "115.2", "0.13", "0.14"),
        (ocpi(31, 10, "JPY"), "1500", "47", "51"),
        (ocpi(0.0305, None, "KWD"), "1000", "0.031", "0.031"),
        (ocpi(0.30, 20), "0", "0.00", "0.00"),
    ],
)
def test_prices(tariff, wh, net, gross):
    cost = price(Tariff.model_validate(tariff), Decimal(wh))
    assert (str(cost.net), str(cost.gross)) == (net, gross)


@given(st.decimals(0, 1000, places=6), st.decimals(0, 100, places=3), st.integers(0, 10**7))
def test_a_stored_tariff_prices_within_half_a_cent_of_the_exact_amount(per_kwh, vat, wh):
    stored = json.dumps(Tariff.model_validate(ocpi(per_kwh, vat)).as_json())
    cost, exact = price(Tariff.model_validate(json.loads(stored)), Decimal(wh)), Fraction(per_kwh) * wh / 1000
    assert abs(Fraction(cost.net) - exact) <= Fraction(1, 200)
    assert abs(Fraction(cost.gross) - exact * (1 + Fraction(vat) / 100)) <= Fraction(1, 200)
    assert cost.gross >= cost.net


async def test_a_change_never_reprices_the_past(alpha, wire, clock):
    await alpha.yard(per_kwh="0.30")
    charger = await wire()
    await charger.start("T0")
    changed = await alpha.run("tariff set", name="day", per_kwh="0,5")
    assert (changed["per_kwh"], changed["vat"], changed["per_kwh_gross"]) == ("0.50", "20", "0.60")
    await charger.stop(2000)
    await charger.charge("T0", 1000)  # it began an hour ago
    await charger.start("T0", at=clock.stamp())
    await charger.stop(2000)
    await alpha.run("site set", name="yard", tariff="")
    await charger.start("T0", at=clock.stamp())
    assert await alpha.column("session list", "cost") == [None, "0.60", "0.36", "0.36"]


async def test_a_sites_first_tariff_covers_charging_that_had_begun(alpha, wire):
    await alpha.yard()
    charger = await wire()
    await charger.start("T0")
    await alpha.run("tariff add", name="day", file=upload("\ufeff" + json.dumps(ocpi(0.25, 10))))
    await alpha.run("site set", name="yard", tariff="day")
    await charger.stop(5000)
    assert (await alpha.session())["cost"] == "1.10"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (json.dumps(ocpi(2, type="TIME")), "TIME cannot be priced"),
        (json.dumps(ocpi(2) | {"min_price": {"excl_vat": 1}}), "min_price cannot be priced"),
        (json.dumps(ocpi(-1)), "price_components.0.price"),
        ("{", "not valid JSON"),
    ],
)
async def test_a_tariff_that_cannot_be_priced_is_refused_by_name(alpha, content, cause):
    with pytest.raises(Refused, match=cause):
        await alpha.run("tariff add", name="day", file=upload(content))
    assert await alpha.run("tariff list") == []
