"""Reads `manifest.json`, which describes the admin operations and the settings. `make manifest` writes it."""

import functools
import json
from pathlib import Path
from typing import TypedDict

MANIFEST_FILE = Path(__file__).with_name("manifest.json")


class ParameterSpec(TypedDict):
    """An argument or a flag: one field of an operation's input, or one setting.

    `kind` is text, number, list, json, path, file (whose content is sent), flag (on or absent) or switch (on, off or
    left as it is).
    """

    name: str
    kind: str
    positional: bool
    required: bool
    help: str
    choices: list[str]


class CommandSpec(TypedDict):
    """An admin operation, as the CLI needs it.

    `lists` says that the result is a list, `paged` that it comes in pages, and `only_grows` that it is a history, of
    which only the first rows are shown by default. `columns` are the fields that a table shows.
    """

    help: str
    example: str
    method: str
    path: str
    lists: bool
    paged: bool
    only_grows: bool
    columns: list[str]
    parameters: list[ParameterSpec]


class Manifest(TypedDict):
    """The settings of `csms serve`, and each command by its words, such as `site add`."""

    settings: list[ParameterSpec]
    commands: dict[str, CommandSpec]


@functools.cache
def manifest() -> Manifest:
    """Return the content of the manifest file."""
    loaded: Manifest = json.loads(MANIFEST_FILE.read_bytes())
    return loaded
