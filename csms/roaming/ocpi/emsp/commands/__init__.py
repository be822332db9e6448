"""Commands for our drivers at partners' chargers.

`chargers` describes a partner's EVSEs to a driver, `sending` sends the commands, and `results` takes their results.
"""
