"""`csms plan`: planning a car park whose arrivals and needs are all known ahead.

`scenario` reads the cars from a file, or draws a `sample`. `prices` reads --price. `result` plans the cars with
`csms.power.planning`, and `wording` and `report` show the plan.
"""
