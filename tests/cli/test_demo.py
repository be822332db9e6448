"""The whole demo runs in CI, from a wheel. This is about how it ends when it cannot finish."""

import signal
import subprocess

import pytest

from tests.support.processes import BIN, csms, environment, one_line, processes_using


@pytest.mark.slow
def test_an_interrupted_demo_fails_and_leaves_nothing_behind(folder):
    variables = environment(TMPDIR=folder, CSMS_DATABASE_URL="the user's own, which the demo must not touch")
    with subprocess.Popen(
        [BIN / "csms", "demo"], env=variables, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as demo:
        assert any("Two residents" in line for line in demo.stdout), demo.stderr.read()
        assert processes_using(folder)
        demo.send_signal(signal.SIGINT)
        assert (demo.wait(), demo.stderr.read()) == (1, "csms: the demo was interrupted\n")
    assert (processes_using(folder), [*folder.iterdir()]) == ([], [])


@pytest.mark.slow
def test_a_provider_that_cannot_start_says_why(folder):
    assert "does not hold initdb" in one_line(csms("demo", "--json", TMPDIR=folder, CSMS_POSTGRES_BIN=folder), 1)
