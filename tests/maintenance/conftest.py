import pytest

from csms.maintenance.backup.archive import open_archive
from csms.maintenance.backup.create import back_up
from csms.maintenance.backup.restore import restore


def no_progress(_table, _size):
    pass


@pytest.fixture
def backed_up(tmp_path):
    async def take(provider):
        await back_up(provider.database_url, file := tmp_path / f"{provider.name}.zip", no_progress)
        return file

    return take


@pytest.fixture
def restored(new_database, clock):
    async def fill(file, url=None, **options):
        url = url or await new_database("template0")
        with open_archive(file) as (archive, manifest):
            await restore(url, archive, manifest, clock.now(), no_progress, **options)
        return url

    return fill


@pytest.fixture
def set_back(restored):
    """Loses a provider's database, and starts it again from a backup."""

    async def run(provider, file):
        await provider.stop()
        provider.database_url = await restored(file)
        await provider.start()

    return run
