import pytest
from aiohttp.test_utils import TestServer

from tests.support.servers.ocpi_partner import Partner


@pytest.fixture
async def linked(alpha, beta):
    """ALPHA (DE*ALP) and BETA (NL*BET), registered with each other."""
    await alpha.run("provider set", country="DE", party_id="ALP")
    await beta.run("provider set", country="NL", party_id="BET")
    await alpha.register(beta)
    return alpha, beta


@pytest.fixture
async def new_partner(alpha, stack):
    """Starts a scripted peer of ALPHA's (DE*ALP). `script` is for `Partner`: its parties, interfaces and token form."""
    await alpha.run("provider set", country="DE", party_id="ALP")

    async def start(name="PARTNER", registered=True, **script):
        partner = Partner(alpha, name, **script)
        server = await stack.enter_async_context(TestServer(partner.app))
        partner.url = str(server.make_url("/"))
        if registered:
            await partner.register()
        return partner

    return start


@pytest.fixture
async def partner(new_partner):
    """The peer PARTNER, which is FR*PAR in both roles and has every interface."""
    return await new_partner()
