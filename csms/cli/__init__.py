"""The `csms` command.

Most commands call the admin API. The path of such a command:

- `generate` writes the server's operations and settings to `manifest.json`, and `manifest` reads that file.
- `main` finds the command by its words, and `help_groups` gives it its place in `--help`.
- `remote` builds it from its entry in the manifest, with the arguments and flags of `parameters`.
- `calling` sends the request. A command in `custom_commands` does more, such as saving a file or following a log.
- `output` formats the result.

`local` and `offline` hold the commands that need no server, and `storage` the flags of those that open the database.
The CLI must start quickly, so a module that is slow to import is imported by the command that needs it.
"""
