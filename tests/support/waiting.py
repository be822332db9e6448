import asyncio
import inspect


async def until(probe, expected=..., seconds=60):
    """Wait for a probe, plain or async, to return what is expected, or else anything true."""
    loop = asyncio.get_running_loop()
    began = loop.time()
    while True:
        found = probe()
        if inspect.isawaitable(found):
            found = await found
        if found if expected is ... else found == expected:
            return found
        waited = loop.time() - began
        assert waited < seconds, f"expected {expected!r}, and still have {found!r}"
        await asyncio.sleep(min(0.02 + waited / 10, 2))
