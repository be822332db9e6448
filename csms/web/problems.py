"""Every error as `application/problem+json`."""

from http import HTTPStatus

from aiohttp import web
from aiohttp.typedefs import Handler

from csms.common import logs
from csms.common.errors import Failure, TooMany
from csms.common.messages import Message
from csms.db.pool import OUTAGE


def problem(status: int, detail: Message | str, field: str | None = None) -> web.Response:
    body = {"title": HTTPStatus(status).phrase, "status": status, "detail": str(detail)}
    return web.json_response(
        body | {"field": field} if field else body,
        status=status,
        content_type="application/problem+json",
        headers={"WWW-Authenticate": "Bearer"} if status == HTTPStatus.UNAUTHORIZED else None,
    )


@web.middleware
async def as_problems(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except Failure as failure:
        response = problem(failure.http_status, str(failure), failure.field)
        if isinstance(failure, TooMany):
            response.headers["Retry-After"] = str(failure.retry_seconds)
        return response
    except web.HTTPError as error:
        response = problem(error.status, error.text or error.reason)
        if "Allow" in error.headers:
            response.headers["Allow"] = error.headers["Allow"]
        return response
    except OUTAGE:
        return problem(HTTPStatus.SERVICE_UNAVAILABLE, "the database is not available")
    except Exception:
        logs.exception("a request could not be handled", method=request.method, route=request.match_info.route.name)
        return problem(HTTPStatus.INTERNAL_SERVER_ERROR, "the server met a fault of its own; see its log")
