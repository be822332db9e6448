"""Stopping in time, also when the database holds us up."""

import contextlib
import os
import signal
import threading
from pathlib import Path

from csms.common import logs
from csms.common.errors import Failure
from csms.db.embedded.orphans import running_pid

_STOP_SECONDS = 8.5  # container engines kill after 10


def exit_in_time(cluster: Path | None) -> None:
    """Start a timer that ends the process if a clean stop takes too long.

    That loses nothing: whatever was answered has committed, and chargers send the rest again.
    """

    def exit_now() -> None:
        logs.warning("stopped without waiting any longer for the database")
        with contextlib.suppress(OSError, Failure):
            if cluster and (pid := running_pid(cluster)):
                os.kill(pid, signal.SIGQUIT)  # it recovers at its next start
        os._exit(0)

    timer = threading.Timer(_STOP_SECONDS, exit_now)
    timer.daemon = True
    timer.start()
