from csms.gateway.calls import Calls
from csms.power.courier import Courier


class CallCounter:
    """A test's clock may jump only between the server's calls, or it would take a charger for silent."""

    def __init__(self, monkeypatch):
        self.under_way = 0
        for owner, name in ((Courier, "deliver"), (Calls, "call")):
            monkeypatch.setattr(owner, name, self._counted(getattr(owner, name)))

    def _counted(self, method):
        async def call(*arguments, **named):
            self.under_way += 1
            try:
                return await method(*arguments, **named)
            finally:
                self.under_way -= 1

        return call
