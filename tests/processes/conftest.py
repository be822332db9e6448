import pytest

from tests.support.server import Server


@pytest.fixture
def new_server(tmp_path, clock, stack):
    async def start(data_dir, **settings):
        server = Server("ALPHA", None, data_dir, clock, log=tmp_path / "server.log", **settings)
        stack.push_async_callback(server.stop)
        await server.start()
        return server

    return start
