"""What the commands share that work on the database itself, with no server."""

import contextlib
import os
import signal
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from csms.analysis.reporting.progress import Progress
from csms.cli.manifest import manifest
from csms.cli.parameters import click_parameter, given_fields

if TYPE_CHECKING:
    from csms.settings import Settings

_SPECS = [s for s in manifest()["settings"] if s["name"] in ("data_dir", "database_url", "postgres_bin", "config")]
STORAGE_OPTIONS = [*map(click_parameter, _SPECS)]  # the flags that say where the database is


def storage_settings(values: dict[str, Any]) -> "Settings":
    """Return the settings, read as `csms serve` would read them."""
    from csms.settings import load_settings

    return load_settings(given_fields(_SPECS, values), os.environ)


@contextlib.contextmanager
def copying() -> Iterator[Callable[[str, int], None]]:
    """Yield a function that shows on a terminal how many bytes of a table are copied.

    It also makes SIGTERM unwind as Ctrl-C does, so that no draft is left.
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with Progress(in_logs=False) as progress:
        yield lambda table, size: progress.begin(f"{table}: {size / 1e6:,.0f} MB")
