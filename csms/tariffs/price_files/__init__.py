"""Reads files of hourly prices, in the forms in which exchanges and grid operators export them.

`reader.py` finds the columns and reads the prices. `scale.py` turns those into prices for a kWh,
and `times.py` finds when each row starts.
"""
