import pytest

from csms.store import watched_pool
from csms.tasks import Routine


@pytest.fixture(autouse=True)
def slower_polls(monkeypatch):
    """Many minutes pass here, and billing and the outbox would look for work in each second of them."""
    begin = Routine.__init__

    def seldom(*arguments, every_seconds):
        begin(*arguments, every_seconds=15 if every_seconds == 1 else every_seconds)

    monkeypatch.setattr(Routine, "__init__", seldom)
    monkeypatch.setattr(watched_pool, "_LOOK_SECONDS", 15)
