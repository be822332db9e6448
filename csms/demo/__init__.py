"""`csms demo`: two providers and a few simulated chargers show what fairamp does.

- `run` starts the demo, and cleans up however it ends.
- `providers` runs each provider as a `csms serve` process, and calls its admin API.
- `story` takes the steps: sharing a circuit, a guest, an ambulance, and an invoice.
- `narrator` waits for each step to happen, and prints it.
- `estate` adds a housing estate with a week of history, for `--keep`.
"""
