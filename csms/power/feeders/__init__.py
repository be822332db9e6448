"""Broadcast control of start times, after Turitsyn, Sinitsyn, Backhaus and Chertkov (2010). Pure, for any thread.

A feeder is overloaded when `capacity` cars (the paper's N) or more charge at the end of an interval. Each interval,
the cars that are charging are counted, and those that wait start at random, at a rate that makes an overload no more
likely than `overload` (P). `mu_tau` is the interval over the mean charging time.

    from csms.power.broadcast.feeder import Feeder, start_probability
    from csms.power.broadcast.rates import starts_per_interval

    starts = starts_per_interval(Feeder(capacity=100, overload=1e-10, mu_tau=0.01), charging=80)
    chance = start_probability(starts, waiting=25)

`rates.table` gives every rate and the utilisation, and `simulation.simulate` tries a table out.
Those two import numpy and scipy, so this file, which the server imports at its start, imports nothing.
"""
