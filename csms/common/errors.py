"""Failures that a person can act on. Each is shown as one line, never as a traceback."""


class Failure(Exception):
    http_status = 500

    def __init__(self, message: str, *, field: str | None = None) -> None:
        super().__init__(message)
        self.field = field


class Invalid(Failure):
    """An argument is malformed."""

    http_status = 400


class Unauthenticated(Failure):
    http_status = 401


class Forbidden(Failure):
    http_status = 403


class NotFound(Failure):
    http_status = 404


class Conflict(Failure):
    """The request is well formed, but the state of things does not allow it."""

    http_status = 409


class BadFile(Failure):
    """The message has a line for each fault."""

    http_status = 422


class TooMany(Failure):
    http_status = 429

    def __init__(self, message: str, *, retry_seconds: int) -> None:
        super().__init__(message)
        self.retry_seconds = retry_seconds


class Unavailable(Failure):
    """Something that we depend on did not answer, or refused."""

    http_status = 503
