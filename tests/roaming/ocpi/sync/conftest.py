"""ALPHA runs plain modules in place of the real ones, so that these tests see the mechanism alone."""

import pytest
from pydantic import ConfigDict

from csms.bus import Topic
from csms.roaming.ocpi import adapter
from csms.roaming.ocpi.objects.types import OwnedObject
from csms.roaming.ocpi.sync import Incoming, Outgoing, Patch, Pulled, Sync, publish


class Anything(OwnedObject):
    model_config = ConfigDict(extra="allow")

    id: str = ""
    price: int = 0


def _status_patch(old, new):
    changed = [evse for evse in new.get("evses", ()) if evse not in old["evses"]]
    return [Patch([evse["uid"]], {"status": evse["status"]}) for evse in changed]


class Modules:
    def __init__(self):
        self.topic, self.refreshes, self.at_refresh = Topic[int]("test.sync"), [], []
        self.cdrs, self.before_storing_cdrs, self.stored = [], lambda: None, []
        self.tariffs = Outgoing("tariffs", self._refresh, [self.topic], every_seconds=1000)
        self.locations = Outgoing("locations", self._nothing, patch=_status_patch, withdrawn_as=dict)
        self.sessions = Outgoing("sessions", self._nothing, is_binding=lambda _: True)
        self.tokens = Outgoing(
            "tokens",
            self._nothing,
            is_binding=lambda it: not it["valid"],
            withdrawn_as=lambda it: it | {"valid": False},
        )
        self.theirs = {
            name: Incoming(name, Anything, self._note) for name in ("locations", "tariffs", "sessions", "tokens")
        }
        self.all = [self.tariffs, self.locations, self.sessions, self.tokens, *self.theirs.values()]
        self.all.append(Pulled("cdrs", self._store_cdrs))

    def ours(self, **fields):
        return Anything(country_code="DE", party_id="ALP", last_updated="2020-01-01T00:00:00Z", **fields)

    async def _refresh(self, services, messages):
        self.refreshes.append(messages)
        await services.clock.sleep(0.5)
        await publish(services, self.tariffs, self.at_refresh)

    async def _nothing(self, services, messages):
        pass

    async def _note(self, services, db, link, stored):
        self.stored += [each.object.id for each in stored]

    async def _store_cdrs(self, services, link, page):
        self.before_storing_cdrs()
        self.cdrs += page
        return []


@pytest.fixture
def modules():
    return Modules()


@pytest.fixture
def settings_of_alpha(modules, monkeypatch):
    monkeypatch.setattr(adapter, "Sync", lambda services, client, _: Sync(services, client, modules.all))
    return {}
