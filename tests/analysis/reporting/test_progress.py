import io
import sys
import threading

import pytest

from csms.analysis.reporting.progress import Progress


class Screen(io.StringIO):
    def __init__(self, is_terminal):
        super().__init__()
        self.is_terminal, self.shows_half = is_terminal, threading.Event()

    def isatty(self):
        return self.is_terminal

    def write(self, text):
        if "50%" in text:
            self.shows_half.set()
        return super().write(text)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_terminal_gets_one_line_that_is_cleared_and_a_log_gets_whole_lines(monkeypatch, is_terminal):
    monkeypatch.setattr(sys, "stderr", screen := Screen(is_terminal))
    with Progress(every_seconds=0.01) as progress:
        progress.begin("Replaying", 2)
        progress.advance()
        assert screen.shows_half.wait(60)
    text = screen.getvalue()
    assert "Replaying:  50%" in text
    assert ("\r" in text, "\n" in text) == (is_terminal, not is_terminal)
    assert text.endswith(" \r" if is_terminal else "\n")


def test_quick_work_shows_nothing(capsys):
    with Progress(every_seconds=60):
        pass
    assert capsys.readouterr().err == ""
