"""Charging sessions: what each charger reports of its transactions, the energy that is billed, and its cost.

1. The gateway turns OCPP messages into the events of `transaction_events.py`, and hands them to `recorder.py`.
2. The recorder finds the charging session (`lookup.py`), and changes it through `lifecycle.py` and `second_stop.py`.
   It also stores meter readings and `charging_states.py`.
3. At the stop, `clocks.py` judges the charger's times, and `energy/` and `signed/` its meter readings.
   What is in doubt becomes one of `flags.py`, and billing waits until a person has reviewed it.
4. `cost/` passes the stored charging session to `csms.tariffs.pricing`, for billing and for displays.

Between messages, `supervisor.py` closes silent charging sessions and stops those that `reauthorization.py` refuses.
`views.py`, `admin.py` and `remote.py` show, start and stop them for people.
"""
