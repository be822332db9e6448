import asyncio
import contextlib
import gc
import logging
import tempfile
from datetime import UTC, datetime
from pathlib import Path

import pytest
import uvloop
from aiohttp import web
from aiohttp.test_utils import TestServer
from hypothesis import settings

from chargepoint_sim.charger import Charger
from chargepoint_sim.hardware import Hardware
from chargepoint_sim.identity import Identity
from csms.auth import passwords
from csms.card_payments.providers.registry import PROVIDERS
from csms.common.tasks import PeriodicTask
from csms.db import watched_pool
from csms.db.embedded.cluster import private_cluster
from csms.energy_prices.sources import ecb
from csms.energy_prices.sources.registry import SOURCES
from tests.support.clients.stranger import OUR_KEY, Stranger
from tests.support.clients.visitor import Visitor
from tests.support.clients.wire import VERSIONS, WireCharger
from tests.support.databases import Databases, cheapen_connections
from tests.support.mail import Inbox
from tests.support.provider import PASSWORD, Provider
from tests.support.servers.backends import KEPT
from tests.support.servers.mosquitto import Mosquitto
from tests.support.servers.nats import Nats
from tests.support.virtual_time import LoopClock, VirtualTimeLoop, count_queries
from tests.support.yard import Yard

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")
passwords.COST = 1, 8  # the real cost is a fifth of a second for each user
cheapen_connections()
count_queries()
# With no address, a test that forgets --url fails before it reaches for a real service.
SOURCES.update({name: source._replace(base_url="") for name, source in SOURCES.items()})
ecb.BASE_URL = ""
PROVIDERS.update({name: kind._replace(base_url="") for name, kind in PROVIDERS.items()})


def pytest_collection_modifyitems(items):
    """Those that may take longest go first, so that no worker begins one when the others have finished."""
    items.sort(key=lambda item: -mark.args[0] if (mark := item.get_closest_marker("timeout")) else 0)


def pytest_collection_finish():
    gc.freeze()  # or each full collection would go through every test and library
    gc.set_threshold(20_000)


def pytest_asyncio_loop_factories(item):
    return {"real": uvloop.new_event_loop} if item.get_closest_marker("real_time") else {"virtual": VirtualTimeLoop}


@contextlib.contextmanager
def _open_folder():
    """pytest's own folders are closed to the account that runs PostgreSQL under root."""
    with tempfile.TemporaryDirectory(prefix="fairamp-test-") as folder:
        Path(folder).chmod(0o711)
        yield Path(folder)


@pytest.fixture
def folder():
    with _open_folder() as path:
        yield path


@pytest.fixture(scope="session")
def cluster_url():
    with _open_folder() as path, private_cluster(path / "postgres") as url:
        yield url


@pytest.fixture(scope="session")
def databases(cluster_url):
    databases = Databases(cluster_url)
    asyncio.run(databases.prepare())
    return databases


@pytest.fixture
def new_database(databases, loans):
    return lambda template="migrated": loans.enter_async_context(databases.lent(template))


@pytest.fixture
async def real_speed(loans):
    """A broker is another process, so time passes at its real speed. `clock.jump` still skips."""
    if isinstance(loop := asyncio.get_running_loop(), VirtualTimeLoop):
        loans.enter_context(loop.at_real_speed())


@pytest.fixture
def nats(tmp_path, stack, real_speed):
    server = Nats(tmp_path)
    server.start()
    stack.callback(server.stop)
    return server


@pytest.fixture
def mosquitto(tmp_path, loans, real_speed):
    broker = Mosquitto(tmp_path)
    broker.start()
    loans.callback(broker.close)
    return broker


@pytest.fixture
def inbox():
    return Inbox()


@pytest.fixture
def clock(request):
    """A server in another process, and OpenSSL, go by the real date."""
    is_today = any(map(request.node.get_closest_marker, ("real_time", "real_date")))
    return LoopClock(f"{datetime.now(UTC):%FT%T.%f}") if is_today else LoopClock()


@pytest.fixture
async def loans():
    """It ends after `stack`, so that no server outlives its database."""
    async with contextlib.AsyncExitStack() as exit_stack:
        yield exit_stack


@pytest.fixture
async def stack(loans):
    async with contextlib.AsyncExitStack() as exit_stack:
        yield exit_stack


@pytest.fixture(autouse=True)
def no_unexpected_faults(request, caplog):
    """Background work logs its faults and carries on, so without this a test would not notice them."""
    yield
    if not request.node.get_closest_marker("logs_faults"):
        faults = [r for r in caplog.get_records("call") if r.levelno >= logging.ERROR and r.name != "ocpp"]
        assert not faults, caplog.handler.format(faults[0])


@pytest.fixture
def new_provider(databases, loans, tmp_path, clock, stack):
    async def start(name, **given):
        url = await loans.enter_async_context(databases.lent("migrated", keeps_backends=True))
        provider = Provider(name, url, tmp_path / name, clock, **given)
        stack.push_async_callback(provider.stop)
        stack.callback(setattr, KEPT[url], "is_test_over", True)
        await provider.start()
        return provider

    return start


@pytest.fixture
def settings_of_alpha():
    return {}


@pytest.fixture
async def alpha(new_provider, settings_of_alpha):
    return await new_provider("ALPHA", **settings_of_alpha)


@pytest.fixture
async def beta(new_provider):
    return await new_provider("BETA")


@pytest.fixture(params=VERSIONS)
def version(request):
    return request.param


@pytest.fixture
def wire(alpha, stack):
    """Connects a charger of ALPHA's that a test drives frame by frame."""

    async def finish(charger):
        await charger.drop()
        assert charger.complaints == []

    async def connect_charger(name="CP0", version="1.6", boot=True, answer=None):
        charger = WireCharger(alpha, name, version)
        charger.answer = answer or charger.answer
        stack.push_async_callback(finish, await charger.connect(boot))
        return charger

    return connect_charger


@pytest.fixture
def simulated(alpha, clock):
    def build(
        name="CP0", version="1.6", *, url=None, identity=None, faults=(), meter_seconds=3600, signs=False, **parts
    ):
        hardware, identity = Hardware(clock=clock.timestamp, **parts), identity or Identity(PASSWORD)
        pace = {"meter_seconds": meter_seconds, "retry_seconds": 0.5, "signs": signs}
        return Charger((url or alpha.ocpp_url) + name, identity, version, hardware=hardware, faults=faults, **pace)

    return build


@pytest.fixture
async def yard(alpha, simulated, stack):
    return Yard(alpha, simulated, stack)


@pytest.fixture
def new_stranger(alpha, stack):
    async def start(name="GAMMA", registered=True, **options):
        stranger, app = Stranger(alpha, name), web.Application()
        app.router.add_post("/ispcp/{message}", stranger.handle)
        server = await stack.enter_async_context(TestServer(app))
        stack.callback(stranger.answering.set)
        stranger.url = str(server.make_url("/ispcp/"))
        if registered:
            await alpha.run("peer add", id=name, url=stranger.url, send_key=OUR_KEY, accept_key=stranger.key, **options)
        return stranger

    return start


@pytest.fixture
async def gamma(new_stranger):
    return await new_stranger()


@pytest.fixture
def slower_polls(monkeypatch):
    """For tests in which many minutes pass: billing and the outbox would look for work in each second of them."""
    begin = PeriodicTask.__init__

    def seldom(*arguments, every_seconds):
        begin(*arguments, every_seconds=15 if every_seconds == 1 else every_seconds)

    monkeypatch.setattr(PeriodicTask, "__init__", seldom)
    monkeypatch.setattr(watched_pool, "_LOOK_SECONDS", 15)


@pytest.fixture
def new_visitor(alpha, stack):
    def arrive():
        visitor = Visitor(alpha)
        stack.push_async_callback(visitor.http.close)
        return visitor

    return arrive


@pytest.fixture
def driver(alpha, new_visitor):
    async def sign_in(name):
        visitor = new_visitor()
        await visitor.get((await alpha.run("driver link", name=name))["link"])
        await visitor.get("/me/")
        return visitor

    return sign_in
