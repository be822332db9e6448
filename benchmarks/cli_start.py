"""The time that an everyday command takes, from its start to the server's answer on the screen."""

import asyncio
import os
import statistics
import subprocess
import sys
import timeit
from pathlib import Path

from csms.demo.providers import running_providers


async def measure() -> None:
    async with running_providers("BENCH") as (provider,):
        command = [str(Path(sys.executable).with_name("csms")), "site", "list"]
        environment = {"PATH": os.defpath, "CSMS_DATA_DIR": str(provider.data_dir)}
        times = timeit.repeat(lambda: subprocess.check_output(command, env=environment), number=1, repeat=21)
        print(f"csms site list: {statistics.median(times):.2f} s")


if __name__ == "__main__":
    asyncio.run(measure())
