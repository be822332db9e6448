"""fairamp's central system. Its public surface is the `csms` command and the admin API, not these modules.

`csms serve` reads its `settings` and runs the `process`, in which `app` builds the parts around shared `services`.
Chargers come in through `gateway`, and people and programs through `web`. Most other commands (`cli`) call the admin
API through `client`. Each package imports only from those below it in the layers of `pyproject.toml`.
"""
