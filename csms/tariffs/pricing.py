"""What a charging session costs."""

import math
from decimal import Decimal
from typing import NamedTuple

from csms.money import rounded
from csms.tariffs.ocpi import Tariff


class Price(NamedTuple):
    billed_kwh: Decimal
    net: Decimal
    gross: Decimal


def price(tariff: Tariff, energy_wh: Decimal) -> Price:
    """Net and gross are each rounded once, half up, from the exact amounts. VAT is their difference.

    So the gross amount is what a driver gets from the kWh and the gross price.
    """
    energy = tariff.energy
    if energy.step_size:
        energy_wh = Decimal(math.ceil(energy_wh / energy.step_size) * energy.step_size)
    kwh = energy_wh / 1000
    net = kwh * energy.price
    return Price(kwh, rounded(net, tariff.currency), rounded(energy.with_vat(net), tariff.currency))
