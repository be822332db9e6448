"""Checks by its meter whether an EVSE keeps its limit, since an accepted profile is only a claim. No I/O.

`monitor` takes each meter value through the other files:

1. `last_checked` skips it if nothing has changed.
2. `clock_check` tells a live reading from a queued one, and notices a wrong clock.
3. `energy_register` compares the energy with what the limits allowed.
4. `unreachable_period` judges what was drawn while the charger was offline.
5. `draw_tracker` keeps what the EVSE draws now.
6. `enforcement` acts on an EVSE that draws too much.
"""
