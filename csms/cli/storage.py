"""What the commands share that work on the database itself, and not through a server."""

import contextlib
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import click

from csms.cli.manifest import ParameterSpec, manifest
from csms.cli.parameters import click_parameter, given_fields

if TYPE_CHECKING:
    from csms.settings import Settings


def _specs() -> list[ParameterSpec]:
    return [s for s in manifest()["settings"] if s["name"] in ("data_dir", "database_url", "postgres_bin", "config")]


def storage_options() -> list[click.Parameter]:
    return [*map(click_parameter, _specs())]


def storage_settings(values: dict[str, Any]) -> "Settings":
    """As `csms serve` would read them."""
    from csms.settings import load_settings

    return load_settings(given_fields(_specs(), values), os.environ)


@contextlib.contextmanager
def copying() -> Iterator[Callable[[str, int], None]]:
    """Shows progress on a terminal. SIGTERM unwinds as Ctrl-C does, so that no draft is left."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    shown = began = time.monotonic()

    def show(table: str, size: int) -> None:
        nonlocal shown
        if time.monotonic() > shown + 0.5 and sys.stderr.isatty():
            shown = time.monotonic()
            click.echo(f"\r\x1b[K{table}: {size / 1e6:,.0f} MB", err=True, nl=False)

    try:
        yield show
    finally:
        if shown > began:
            click.echo("\r\x1b[K", err=True, nl=False)
