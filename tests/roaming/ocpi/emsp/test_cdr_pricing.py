from datetime import datetime
from fractions import Fraction
from zoneinfo import ZoneInfo

import pytest

from chargepoint_sim.signing import SigningMeter
from csms.roaming.ocpi.emsp.cdrs.checks import check_cdr
from csms.roaming.ocpi.emsp.cdrs.pricing import price_cdr, valid_tariff
from csms.roaming.ocpi.objects.cdrs import Cdr
from csms.roaming.ocpi.objects.tariffs import OcpiTariff
from csms.tariffs.pricing.calculation import totals
from tests.support.sample_data.cdrs import PLACE, START, cdr, element, tariff

T, P, R = "TIME", "PARKING_TIME", "RESERVATION_TIME"
EVENING = [element("ENERGY", 0.3, 500, end_time="17:00"), element("ENERGY", 0.5, 2000)]
RESERVED = [
    element("FLAT", 3, reservation="RESERVATION_EXPIRES"),
    element(T, 6, 600, reservation="RESERVATION"),
    element("FLAT", 1),
]


@pytest.mark.parametrize(
    ("elements", "periods", "net"),
    [
        (EVENING, [(T, 60, 3.2), (T, 30, 1.1)], "2.36"),  # only the total is rounded, by the last step
        ([element(T, 6, 300)], [(T, 10, 1)], "1"),  # 0.1667 hours begin no third step
        ([element(T, 6, 900), element(P, 12, 600)], [(T, 22, 1), (P, 11, 0)], "6.2"),  # only parking is rounded
        ([element(T, 6, 900), element(P, 12, 600)], [(T, 22, 1)], "3"),
        ([element("FLAT", 2), element("ENERGY", 0.25)], [(T, 5, 2), (T, 5, 2), (P, 5, 0)], "3"),
        ([element("ENERGY", 0.2, max_kwh=4), element("ENERGY", 0.6)], [(T, 5, 4), (T, 5, 1)], "1.4"),
        ([element(T, 0, max_duration=1200), element(T, 3)], [(T, 20, 1), (T, 40, 1)], "2"),
        ([element("ENERGY", 0.7, min_power=50), element("ENERGY", 0.3)], [(T, 60, 2, {"MAX_POWER": 60})], "1.4"),
        ([element("ENERGY", 0.4)], [(T, 9, 5), (T, 9, 5, {"tariff_id": None})], "2"),
        (RESERVED, [(R, 14, 0), (T, 30, 4)], "3"),
        (RESERVED, [(R, 25, 0)], "6"),
    ],
)
def test_a_cdr_is_priced_from_its_periods(elements, periods, net):
    lines = price_cdr(Cdr(**cdr(periods=periods, tariffs=[tariff(*elements)])), ZoneInfo("Europe/Paris"))
    assert totals(lines) == (Fraction(net), Fraction(net) * Fraction("1.2"))


def test_steps_fees_and_thresholds_count_once_across_tariffs():
    first = tariff(element("FLAT", 1), element("ENERGY", 0.2, 1000))
    second = tariff(element("FLAT", 9), element("ENERGY", 0.5, 1000, min_kwh=2.5), id="t2")
    sent = cdr(periods=[(T, 30, 2.5), (T, 30, 1.2, {"tariff_id": "T2"})], tariffs=[first, second])
    assert totals(price_cdr(Cdr(**sent), ZoneInfo("UTC"))).net == Fraction("2.25")


def doubt(sent, zone=None, published=()):
    found = check_cdr(Cdr(**sent), zone, [OcpiTariff(**each) for each in published]).difference
    return found and str(found)


BY_THE_CLOCK = {"periods": [(T, 60, 4), (T, 30, 2)], "tariffs": [tariff(*EVENING)]}


@pytest.mark.parametrize(
    "sent",
    [
        cdr(net=4.0049, gross=None),
        cdr(net=5, gross=6, tariffs=[tariff(min_price={"excl_vat": 5})]),
        cdr(net=3.3058, gross=4, tariffs=[tariff(element("ENERGY", 0.4 / 1.21, vat=21))]),
        cdr(periods=[(T, 60, 10, {"tariff_id": None})]),
        cdr(periods=[(T, 60, None)], total_energy=10),
        cdr(net=1, gross=1.2, periods=[(T, 10, 1, {T: 0.17})], tariffs=[tariff(element(T, 6, 300))]),
        cdr(net=2.2, gross=2.64, **BY_THE_CLOCK),
        cdr(net=2.2, gross=2.64, **BY_THE_CLOCK, cdr_location=PLACE | {"country": "???"}),
        cdr(net=0, gross=0, tariffs=None),
    ],
)
def test_an_honest_cdr_is_not_held_for_how_it_is_written(sent):
    assert doubt(sent) is None


@pytest.mark.parametrize(
    ("sent", "why"),
    [
        (cdr(net=4.1), "its own tariff gives 4.00 EUR without VAT, not 4.1"),
        (cdr(net=3), "its own tariff gives 4.00 EUR without VAT, not 3"),
        (cdr(gross=5), "its own tariff gives 4.80 EUR with VAT, not 5"),
        (cdr(currency="CHF"), "its own tariff is in EUR"),
        (cdr(total_energy=9), "its charging periods do not fit its total_energy"),
        (cdr(periods=[(T, 30, 15), (T, 30, -5)]), "its charging periods do not fit its total_energy"),
        (cdr(net="1e-999999999"), "its own tariff gives 4.00 EUR without VAT, not 0"),
        (cdr(total_time=0.5), "its charging periods do not fit its total_time"),
        (cdr(periods=[(T, 60, 10, {P: 1})], total_time=2), "its charging periods do not fit its end_date_time"),
        (cdr(tariffs=None), "we have no tariff by which to check its price"),
        (cdr(tariffs=[tariff(id="other")]), "we have no tariff by which to check its price"),
    ],
)
def test_what_differs_is_named(sent, why):
    assert doubt(sent) == why


def test_a_known_zone_decides_and_the_published_tariff_is_a_ceiling():
    assert "gives 1.80 EUR" in doubt(cdr(net=2.2, gross=2.64, **BY_THE_CLOCK), "Europe/Lisbon")
    assert doubt(cdr(), published=[tariff(element("ENERGY", 0.5))]) is None
    cheaper = tariff(element("ENERGY", 0.3), id="other")
    assert doubt(cdr(), published=[cheaper]) == "the tariff that was quoted gives 3.00 EUR without VAT, not 4"


@pytest.mark.parametrize(
    ("signed_wh", "signer", "is_held"), [(10_000, "M1", False), (9000, "M1", True), (10_000, "M2", True)]
)
def test_signed_readings_must_prove_the_energy(signed_wh, signer, is_held):
    meter = SigningMeter(signer)
    records = [meter.signed_value(wh, START, "", is_end=bool(wh))["signedMeterData"] for wh in (0, signed_wh)]
    values = [{"nature": "Start", "plain_data": "", "signed_data": each} for each in records]
    signed = {"encoding_method": "OCMF", "public_key": SigningMeter("M1").public_key, "signed_values": values}
    assert doubt(cdr(signed_data=signed)) == ("its signed readings do not prove its energy" if is_held else None)


def test_a_driver_pays_the_regular_tariff_that_has_begun():
    kinds = {"old": {}, "visitor": {"type": "AD_HOC_PAYMENT"}, "new": {"start_date_time": START}}
    tariffs = [OcpiTariff(**tariff(id=name, **fields)) for name, fields in kinds.items()]
    chosen = [valid_tariff(tariffs, datetime.fromisoformat(at)).id for at in ("2026-03-10T14:59:59Z", START)]
    assert chosen == ["old", "new"]
