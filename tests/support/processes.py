import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path

BIN = Path(sys.executable).parent


def environment(**variables):
    return {k: v for k, v in os.environ.items() if not k.startswith("CSMS_")} | {
        k: str(v) for k, v in variables.items()
    }


def csms(*arguments, **variables):
    command = [BIN / "csms", *map(str, arguments)]
    return subprocess.run(command, env=environment(**variables), capture_output=True, text=True, timeout=60)


def one_line(done, exit_code):
    """The line of a command that failed cleanly."""
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (exit_code, "", 1), done.stderr
    return done.stderr


@contextlib.contextmanager
def serving(data_dir, *flags):
    command = [BIN / "csms", "serve", "--data-dir", data_dir, "--ocpp-port", "0", "--http-port", "0", "--json", *flags]
    with subprocess.Popen(
        command, env=environment(), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as server:
        try:
            announcement = server.stdout.readline()
            assert announcement, server.stderr.read()
            server.addresses = json.loads(announcement)
            yield server
        finally:
            server.terminate()


def processes_using(folder):
    listing = subprocess.run(["ps", "-ww", "-eo", "args"], capture_output=True, text=True).stdout
    return [line for line in listing.splitlines() if str(folder) in line]
