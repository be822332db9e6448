"""The HTTP server, with all its routes."""

import contextlib
import socket
import ssl
from collections.abc import AsyncIterator, Sequence

from aiohttp import web

from csms.auth.login import SignIn
from csms.driver_portal.email_sign_in import EmailSignIn
from csms.operations.executor import OperationExecutor
from csms.settings import Settings
from csms.web.api import add_api
from csms.web.pages.framework.request import PageBackend
from csms.web.pages.routes import add_pages
from csms.web.problems import as_problems
from csms.web.public_limits import PUBLIC_LIMITS, PublicLimits
from csms.web.requests import TRUSTED_PROXIES


@contextlib.asynccontextmanager
async def serving_http(
    listener: socket.socket,
    tls: ssl.SSLContext | None,
    settings: Settings,
    executor: OperationExecutor,
    peer_routes: Sequence[web.RouteDef],
) -> AsyncIterator[None]:
    """Serve the HTTP port while the block runs.

    It starts after the chargers' port and stops before it, so an answer here shows that both work.
    """
    services = executor.services

    async def alive(_: web.Request) -> web.Response:
        return web.json_response({"status": "alive"})

    async def ready(_: web.Request) -> web.Response:
        await services.pool.require_ready()
        return web.json_response({"status": "ready"})

    app = web.Application(middlewares=[as_problems])
    app[TRUSTED_PROXIES] = settings.trusted_proxy
    app[PUBLIC_LIMITS] = PublicLimits(services.clock)
    app.add_routes([web.get("/healthz", alive), web.get("/readyz", ready), *peer_routes])
    add_api(app, executor)
    by_email = EmailSignIn(services, has_mail_server=settings.smtp_url is not None)
    add_pages(app, PageBackend(executor, SignIn(services), by_email))
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=2)
    await runner.setup()
    try:
        await web.SockSite(runner, listener, ssl_context=tls).start()
        yield
    finally:
        await runner.cleanup()
