"""The values that smart charging works with. Nothing here does I/O.

- `site_config`: a site as read from the database. It holds `circuits`, and gives each charger's `capabilities`.
- `schedule`: a limit as a step function of time. `recurrence` handles one that repeats each day.
- `headroom`: the circuits' schedules less the EVSEs' loads, which is what the fuse rule checks.
- `time`: the two clocks of a controller, and the time slots of a plan.
"""
