import json

import pytest


@pytest.fixture(autouse=True)
def long_waits(slower_polls):
    pass


@pytest.fixture
def connect(simulated, stack):
    async def connect_charger(*faults, name="CP0", version="1.6", **parts):
        charger = simulated(name, version, faults=faults, **parts)
        await stack.enter_async_context(charger.connected())
        return charger

    return connect_charger


@pytest.fixture
def asked(alpha):
    """The actions that a charger has been sent since this was last called, but for those about its limits."""
    seen = {}

    async def actions(name="CP0"):
        frames = [each for each in await alpha.run("charger log", id=name, limit=1000) if each["sender"] == "server"]
        calls = [call for call in (json.loads(each["frame"]) for each in frames) if call[0] == 2]
        new, seen[name] = calls[seen.get(name, 0) :], len(calls)
        return [call[2] for call in new if not any(word in call[2] for word in ("Profile", "Schedule", "Trigger"))]

    return actions


@pytest.fixture
def problems(alpha):
    async def texts():
        alerts = await alpha.run("alert list")
        return [
            each["text"].partition(": it ")[2] for each in alerts if each["condition"] == "no-offline-authorization"
        ]

    return texts


@pytest.fixture(params=["1.6", "2.0.1"])
def either(request):
    """For lists and caches, 2.1 is as 2.0.1."""
    return request.param
