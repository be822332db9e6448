"""Planning a site's load from needs that are known ahead. Pure and deterministic, so any thread may call it.

    from csms.power.planning.model import Request
    from csms.power.planning.planners import plan

    result = plan("flatten", [Request(arrival=0, departure=96, energy_kwh=30, levels_kw=(4.14, 11.04, 22.08))])
    result.kw[car, slot]  # cars in the order given, from slot 0 to the last departure
    result.short_kwh      # {car: the energy that it lacks}, for needs that are not met

Time is counted in slots of five minutes. To plan from now, let slot 0 be now, and give a car that is part-way through
an arrival of 0, its remaining energy, and `charging=True` if it is drawing. `plan` also takes a cap and a price for
each slot. `measures.measure` scores a plan's load.

The limits on cars and time are in `model`, which imports nothing slow; past them `plan` raises `Invalid` at once.
The other modules import numpy and scipy, so this file, which the server imports at its start, imports none of them.
"""
