"""What the CLI knows of the admin operations and the settings. `make manifest` writes it."""

import functools
import json
from pathlib import Path
from typing import TypedDict

MANIFEST_FILE = Path(__file__).with_name("manifest.json")


class ParameterSpec(TypedDict):
    name: str
    kind: str
    positional: bool
    required: bool
    help: str
    choices: list[str]


class CommandSpec(TypedDict):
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
    settings: list[ParameterSpec]
    commands: dict[str, CommandSpec]


@functools.cache
def manifest() -> Manifest:
    loaded: Manifest = json.loads(MANIFEST_FILE.read_bytes())
    return loaded
