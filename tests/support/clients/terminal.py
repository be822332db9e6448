import json
import shlex

from tests.support.processes import csms
from tests.support.virtual_time import outside


class Terminal:
    """The `csms` command, as a provider's operator types it."""

    def __init__(self, provider):
        self.provider = provider

    async def __call__(self, line, exit_code=0):
        where = {"CSMS_DATA_DIR": self.provider.data_dir, "CSMS_DATABASE_URL": self.provider.database_url}
        done = await outside(csms, *shlex.split(line), **where)
        assert done.returncode == exit_code, done.stdout + done.stderr
        return done.stdout + done.stderr * bool(exit_code)

    async def json(self, line):
        return json.loads(await self(f"{line} --json"))

    async def invites(self, other):
        """The other types the command that the invitation prints."""
        said = await self(f"peer invite {other.provider.name} --url {other.provider.ispcp_url}")
        return await other(said.splitlines()[-1].removeprefix("csms "))
