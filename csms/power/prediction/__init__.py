"""Predicting a car's stay from past stays and from what its driver has stated. It is pure.

`departure.StayForecast` gives the expected stay and the energy that a car lacks. For the policy `forecast` it also
gives the risk of leaving short, which `shortfall_risk` works out from the same past stays.
"""
