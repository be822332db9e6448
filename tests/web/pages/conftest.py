import pytest

from tests.support.sample_data.busy_provider import make_busy


@pytest.fixture
def user(alpha, new_visitor):
    async def sign_in(name="admin", **terms):
        if name not in await alpha.column("user list", "name"):
            await alpha.run("user add", name=name, **terms or {"role": "admin"})
        visitor = new_visitor()
        await visitor.get((await alpha.run("user link", name=name))["link"])
        await visitor.get("/password")
        return visitor

    return sign_in


@pytest.fixture
async def busy(alpha, beta, stack, slower_polls):
    """Ask for it before the browser, so that it is set up in virtual time."""
    await make_busy(alpha, beta, stack)
