import pytest


@pytest.fixture(autouse=True)
def long_waits(slower_polls):
    pass
