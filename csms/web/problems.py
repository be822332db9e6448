"""Answering every error as `application/problem+json`."""

from http import HTTPStatus

from aiohttp import web
from aiohttp.typedefs import Handler

from csms.common import logs
from csms.common.errors import Failure, TooMany
from csms.common.messages import Message
from csms.db.pool import OUTAGE

_HTTP_CODES = {404: "no-such-path", 405: "method-not-allowed", 413: "body-too-large", 416: "range-outside-file"}


@web.middleware
async def as_problems(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Run a request's handler, and answer any error with a problem document (RFC 9457)."""
    try:
        return await handler(request)
    except Failure as failure:
        response = _problem(failure.http_status, failure.message, failure.field)
        if isinstance(failure, TooMany):
            response.headers["Retry-After"] = str(failure.retry_seconds)
    except web.HTTPError as error:
        code = _HTTP_CODES.get(error.status, "http-error")
        response = _problem(error.status, Message(code, reason=error.text or error.reason))
        if "Allow" in error.headers:
            response.headers["Allow"] = error.headers["Allow"]
    except OUTAGE:
        response = _problem(HTTPStatus.SERVICE_UNAVAILABLE, Message("database-unavailable"))
    except Exception:
        logs.exception("a request could not be handled", method=request.method, route=request.match_info.route.name)
        response = _problem(HTTPStatus.INTERNAL_SERVER_ERROR, Message("internal-error"))
    return response


def _problem(status: int, message: Message, field: str | None = None) -> web.Response:
    body = {"title": HTTPStatus(status).phrase, "status": status, "code": message.code, "detail": str(message)}
    body |= {"field": field} if field else {}
    headers = {"WWW-Authenticate": "Bearer"} if status == HTTPStatus.UNAUTHORIZED else None
    return web.json_response(body, status=status, content_type="application/problem+json", headers=headers)
