import time

from csms.gateway.calls import Calls
from csms.power.courier import Courier

_PROMPT_SECONDS = 1


class CallCounter:
    """A test's clock may jump only between the server's calls, or it would take a charger for silent."""

    def __init__(self, monkeypatch):
        self.under_way = []  # when each began
        for owner, name in ((Courier, "deliver"), (Calls, "call")):
            monkeypatch.setattr(owner, name, self._counted(getattr(owner, name)))

    def awaits_an_answer(self):
        """One that takes longer is to a charger that the test has silenced."""
        return any(time.monotonic() < began + _PROMPT_SECONDS for began in self.under_way)

    def _counted(self, method):
        async def call(*arguments, **named):
            self.under_way.append(began := time.monotonic())
            try:
                return await method(*arguments, **named)
            finally:
                self.under_way.remove(began)

        return call
