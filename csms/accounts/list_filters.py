"""The driver or the peer that a list is filtered by.

A user who is limited to some sites gets an empty list for an unknown name, so cannot tell who exists elsewhere.
"""

import contextlib

from csms.accounts.drivers import find_driver
from csms.accounts.peers import find_peer
from csms.common.errors import NotFound
from csms.operations.context import Context

_NOBODY = 0  # no row has this key


async def driver_named(ctx: Context, name: str | None) -> int | None:
    """Return the database id to filter by, or None if no driver was named."""
    with _unknown_is_nobody(ctx):
        return (await find_driver(ctx, name)).id if name else None
    return _NOBODY


async def peer_named(ctx: Context, name: str | None) -> int | None:
    """Return the database id to filter by, or None if no peer was named."""
    with _unknown_is_nobody(ctx):
        return (await find_peer(ctx.db, name)).id if name else None
    return _NOBODY


def _unknown_is_nobody(ctx: Context) -> contextlib.AbstractContextManager[None, bool | None]:
    return contextlib.nullcontext() if ctx.site_ids is None else contextlib.suppress(NotFound)
