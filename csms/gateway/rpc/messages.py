"""OCPP-J frames: from bytes to what they mean, and back. No I/O."""

import json
import re
from collections.abc import Callable
from enum import StrEnum
from typing import Any, NamedTuple

import orjson

Payload = dict[str, Any]
# Takes note that a charger differs from the specification: the kind, and an example.
NoteRepair = Callable[[str, str], None]

MAX_DEPTH = 32

_CALL, _RESULT, _ERROR, _RESULT_ERROR = 2, 3, 4, 5
_MAX_VALUE = 2**63
_MAX_ID_LENGTH = 255  # the standard says 36, but a longer one can be answered all the same
_FRAME_START = re.compile(rb'\s*\[\s*([234])\s*,\s*"([ !#-\[\]-~]{1,255})"')


class ErrorCode(StrEnum):
    """As OCPP 2.x spells them."""

    FORMAT = "FormatViolation"
    OCCURRENCE = "OccurrenceConstraintViolation"
    PROPERTY = "PropertyConstraintViolation"
    TYPE = "TypeConstraintViolation"
    RPC = "RpcFrameworkError"
    MESSAGE_TYPE = "MessageTypeNotSupported"
    UNKNOWN_ACTION = "NotImplemented"
    UNSUPPORTED_ACTION = "NotSupported"
    INTERNAL = "InternalError"


_SPELLINGS_16 = {
    ErrorCode.FORMAT: "FormationViolation",
    ErrorCode.RPC: "FormationViolation",
    ErrorCode.OCCURRENCE: "OccurenceConstraintViolation",
}


class OcppError(Exception):
    """A payload cannot be accepted."""

    def __init__(self, code: ErrorCode, description: str) -> None:
        super().__init__(description)
        self.code = code


class Call(NamedTuple):
    id: str
    action: str
    payload: Payload


class CallResult(NamedTuple):
    id: str
    payload: Payload


class CallError(NamedTuple):
    id: str
    code: str
    description: str


class MalformedReply(NamedTuple):
    id: str
    is_result: bool


class OutgoingCallError(NamedTuple):
    """A frame that is to be answered with a CALLERROR."""

    id: str
    code: ErrorCode
    description: str


Frame = Call | CallResult | CallError | MalformedReply | OutgoingCallError


def read_frame(message: bytes, version: str, note_repair: NoteRepair) -> Frame | None:
    """None for what this version ignores. It never raises."""
    try:
        parts = _parse(message, note_repair)
    except ValueError as error:
        if not message.strip():
            note_repair("empty-frame", "")
            return None
        start = _FRAME_START.match(message)
        if start is None:
            return _error_without_id(version, str(error))
        return _malformed_frame(int(start[1]), start[2].decode(), ErrorCode.FORMAT, str(error))
    if type(parts) is not list or not parts or type(parts[0]) is not int:
        return _error_without_id(version, "the frame is not an array that begins with its type")
    kind = parts[0]
    frame_id = parts[1] if len(parts) > 1 and type(parts[1]) is str and len(parts[1]) <= _MAX_ID_LENGTH else None
    if kind not in (_CALL, _RESULT, _ERROR):
        if version != "2.0.1":
            return None
        return OutgoingCallError(frame_id or "-1", ErrorCode.MESSAGE_TYPE, f"there is no message type {kind}")
    if frame_id is None:
        return _error_without_id(version, "the message id cannot be read") if kind == _CALL else None
    if kind == _CALL and len(parts) in (3, 4) and type(parts[2]) is str:
        payload = _payload(parts, 3, note_repair)
        if payload is None:
            return OutgoingCallError(frame_id, ErrorCode.FORMAT, "the payload is not an object")
        return Call(frame_id, parts[2], payload)
    if kind == _RESULT and len(parts) <= 3 and (payload := _payload(parts, 2, note_repair)) is not None:
        return CallResult(frame_id, payload)
    if kind == _ERROR and len(parts) >= 3 and type(parts[2]) is str:
        return CallError(frame_id, parts[2][:50], parts[3][:255] if len(parts) > 3 and type(parts[3]) is str else "")
    return _malformed_frame(kind, frame_id, ErrorCode.RPC, 'a call is [2, "id", "Action", {}]')


def _parse(message: bytes, note_repair: NoteRepair) -> Any:
    """Broken text within strings is mended. Broken structure is not, since that would be a guess."""
    try:
        parts = orjson.loads(message)
        # PostgreSQL cannot store a NUL.
        clean = b"\\u0000" not in message
    except orjson.JSONDecodeError:
        clean = False
        try:
            parts = json.loads(
                message.decode(errors="replace").rstrip("\0"), strict=False, parse_constant=lambda _: None
            )
        except (ValueError, RecursionError):
            raise ValueError("the frame is not JSON") from None
    if clean and message.count(b"{") + message.count(b"[") <= MAX_DEPTH:
        return parts
    sanitized = _sanitize(parts, MAX_DEPTH)
    if not clean:
        note_repair("broken-text", "a NUL, a control character, a number that is none, or bytes that are not UTF-8")
    return sanitized


def _sanitize(value: Any, depth: int) -> Any:
    if isinstance(value, str):
        # A NUL within a number is not just dropped, which could make another number of it.
        return value.rstrip("\0").replace("\0", "\N{REPLACEMENT CHARACTER}").encode(errors="replace").decode()
    if not isinstance(value, list | dict):
        return None if isinstance(value, int | float) and not -_MAX_VALUE <= value < _MAX_VALUE else value
    if depth == 0:
        raise ValueError(f"the frame is nested more than {MAX_DEPTH} deep")
    if isinstance(value, list):
        return [_sanitize(item, depth - 1) for item in value]
    return {_sanitize(key, 0): _sanitize(item, depth - 1) for key, item in value.items()}


def _payload(parts: list[Any], index: int, note_repair: NoteRepair) -> Payload | None:
    payload = parts[index] if len(parts) > index else None
    if type(payload) is dict:
        return payload
    if payload not in (None, [], ""):
        return None
    note_repair("null-payload", "")
    return {}


def _error_without_id(version: str, description: str) -> OutgoingCallError | None:
    """1.6 has no way to answer without an id."""
    return None if version == "1.6" else OutgoingCallError("-1", ErrorCode.RPC, description)


def _malformed_frame(kind: int, frame_id: str, code: ErrorCode, description: str) -> Frame:
    return (
        OutgoingCallError(frame_id, code, description) if kind == _CALL else MalformedReply(frame_id, kind == _RESULT)
    )


def write_call(call: Call) -> bytes:
    return orjson.dumps([_CALL, *call])


def write_result(frame_id: str, payload: Payload) -> bytes:
    return orjson.dumps([_RESULT, frame_id, payload])


def write_error(error: OutgoingCallError, version: str) -> bytes:
    code = _SPELLINGS_16.get(error.code, error.code) if version == "1.6" else error.code
    return orjson.dumps([_ERROR, error.id, code, error.description[:255], {}])


def write_result_error(error: OutgoingCallError) -> bytes:
    """OCPP 2.1's answer to a reply that is not valid."""
    return orjson.dumps([_RESULT_ERROR, error.id, error.code, error.description[:255], {}])
