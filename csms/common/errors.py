"""Failures that a person can act on. Each has a code with values, and is shown as one line, never as a traceback."""

from typing import Any

from csms.common.messages import Message


class CodedError(Exception):
    """An exception that holds a `Message`. Give it a code and its values, or a message."""

    def __init__(self, code: str | Message, /, **values: Any) -> None:
        super().__init__(Message(code, **values) if isinstance(code, str) else code)

    @property
    def message(self) -> Message:
        """What went wrong."""
        return Message.of(self)


class BadValue(CodedError, ValueError):
    """A value cannot be read. Validators and parsers raise it, and their caller adds the field or the row."""


class Failure(CodedError):
    """A command or a request cannot be carried out. `field` names the input that is at fault."""

    http_status = 500

    def __init__(self, code: str | Message, /, *, field: str | None = None, **values: Any) -> None:
        super().__init__(code, **values)
        self.field = field


class Invalid(Failure):
    """An argument is malformed."""

    http_status = 400


class Unauthenticated(Failure):
    """The caller has not shown who they are."""

    http_status = 401


class Forbidden(Failure):
    """The caller's role or sites do not allow it."""

    http_status = 403


class NotFound(Failure):
    """The thing that is named does not exist."""

    http_status = 404


class Conflict(Failure):
    """The request is well formed, but the state of things does not allow it."""

    http_status = 409


class BadFile(Failure):
    """A file cannot be used. The message has a line for each fault."""

    http_status = 422


class TooMany(Failure):
    """The caller must wait for `retry_seconds` before trying again."""

    http_status = 429

    def __init__(self, code: str | Message, /, *, retry_seconds: int, **values: Any) -> None:
        super().__init__(code, **values)
        self.retry_seconds = retry_seconds


class Unavailable(Failure):
    """Something that we depend on did not answer, or refused."""

    http_status = 503
