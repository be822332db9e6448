"""What the controller knows of one EVSE. Nothing here does I/O.

- `state` holds it all, and works out the EVSE's load: the most that it may be drawing.
- `profile_state` tracks which limits may be installed on the charger.
- `measured_current` turns a meter value into amps, from which `demand` estimates what the car wants.
- `zero_stops` notices a charger that ends its transaction at 0 A.
- `limit_range` gives the limits that are of use to the EVSE, and `charging_profile` turns one into what is sent.
"""
