"""Judging meter readings: how much energy a charging session has delivered, and whether that can be trusted.

- `meter_validation.py` is the rule that decides what is billed. Begin there. It uses the types of `model.py`,
  `intervals.py` for chargers without a register, and `power_check.py` to compare the register with the power.
- `readings.py` stores readings, and applies the rule to a charging session that is still running.
- `register_gaps.py` compares each stop with the next start on the same EVSE.

A *register* is the meter's running total, OCPP's `Energy.Active.Import.Register`.
"""
