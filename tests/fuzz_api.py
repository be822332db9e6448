"""Checks the OpenAPI document against a running server, with schemathesis. Run it with `make fuzz`.

The first argument is the schemathesis program, and any others go to its `run`.
"""

import asyncio
import os
import re
import sys
from pathlib import Path

from chargepoint_sim.car import Car
from csms.admin_modules import OPERATIONS
from csms.demo import story
from csms.demo.providers import running_providers

CONFIG = Path(__file__).with_name("schemathesis.toml").absolute()
# Generated input must never choose where anything calls.
ADDRESS = re.compile(r"(^|_)(url|host|page|invitation|(?<!postal_)code)$")


def left_out():
    """Also the stream, which never ends, and the services that have an address by default: prices and payments."""
    fetching = [o for o in OPERATIONS if o.calls_external and o.command.startswith(("prices ", "checkout "))]
    return [o for o in OPERATIONS if o.is_live or o in fetching or any(map(ADDRESS.search, o.input.model_fields))]


async def fill(host, home):
    """Something in most lists. The chargers leave again, so that no generated command reaches one."""
    bays = await story.set_up(host, home)
    await host.ask("POST /users", name="caretaker", role="operator", site=["yard"])
    await host.ask("POST /circuits", name="garage", site="yard", limit_amps=16)
    assert not await host.ask("GET /prices"), "the server would fetch a series by itself"
    meter = await host.ask("POST /meters", site="yard", circuit="garage", worst_amps=2)
    await host.ask("POST /webhooks", name="crm", url=f"{home.addresses.api_url}/healthz", type=["month"])
    for bay, token in [("flat 1", "FLAT1"), ("ambulance", "AMBULANCE"), ("guest", "BETA*GUEST")]:
        async with bays[bay].connected():
            await bays[bay].plug_in(Car(), token)
            await asyncio.sleep(2)
            if bay != "ambulance":
                await bays[bay].unplug()
                await asyncio.sleep(0.5)
    while any(charger["online"] for charger in await host.ask("GET /chargers")):  # noqa: ASYNC110
        await asyncio.sleep(0.1)
    return meter["key"]


async def main(program, *arguments):
    async with running_providers("ALPHA", "BETA") as (host, home):
        meter_key = await fill(host, home)
        skipped = [f"--exclude-name={o.method} /api/v1{o.path}" for o in left_out()]
        print("Left out:", ", ".join(o.command for o in left_out()), flush=True)
        process = await asyncio.create_subprocess_exec(
            *(program, "--config-file", CONFIG, "run"),
            *(f"{host.addresses.api_url}/api/v1/openapi.json", *skipped, *arguments),
            env=os.environ | {"API_KEY": (host.data_dir / "admin.key").read_text().strip(), "METER_KEY": meter_key},
            cwd=host.data_dir.parent,
        )
        failed = await process.wait()
        faults = [line for line in host.data_dir.with_suffix(".log").read_text().splitlines() if " error " in line[:32]]
        print(*(line.replace("\\n", "\n") for line in faults[:20]), sep="\n")
        return failed or len(faults) > 0


if __name__ == "__main__":
    sys.exit(asyncio.run(main(Path(sys.argv[1]).absolute(), *sys.argv[2:])))
