"""Pricing: what a usage costs under a tariff. It is exact arithmetic, with no database and no charging sessions.

1. `usage.py` is the input: periods of charging, parking and pause.
2. `slices.py` cuts them wherever a price may change.
3. `calculation.py` adds the slices up to exact cost lines. `price` is the way in.
4. `rounding.py` turns those into the amounts of a bill.

`bounds.py` gives the range of a cost when only the energy and the length are known.
"""
