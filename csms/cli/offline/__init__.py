"""The commands that do their work in this process, such as `csms backup`, `csms plan` and `csms replay`.

`csms.cli.main` finds each module by its name: `tariff_price` is `csms tariff price`. Its `command` is the click
command. A module whose name begins with `_` holds flags, and is not a command.
"""
