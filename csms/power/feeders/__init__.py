"""Limits how many cars start under a feeder, by broadcast control (Turitsyn, Sinitsyn, Backhaus and Chertkov 2010).

A feeder is overloaded when `capacity` cars (the paper's N) or more charge at the end of an interval. In each interval,
`service` does this:

1. `counting` counts the cars that are charging, and those that wait.
2. `rates` finds the rate of starts that makes an overload no more likely than `overload` (P).
3. `broadcast` sends that rate to the chargers, and gets a random start time for each waiting car.

`model` has the parameters and the draw, and `reasons` says why a car still waits. `rates` imports numpy and scipy,
which are slow to load, so the server imports it only once it has a feeder.
"""
