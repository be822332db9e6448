"""Parsing and writing OCPP-J frames: CALL, CALLRESULT and CALLERROR. No I/O."""

import json
import re
from collections.abc import Callable
from enum import StrEnum
from typing import Any, NamedTuple

import orjson

from csms.common.messages import Message

Payload = dict[str, Any]
NoteRepair = Callable[[str, Message | str], None]
"""Records a way in which a charger differs from the specification: the kind, and an example."""

MAX_DEPTH = 32

_CALL, _RESULT, _ERROR, _RESULT_ERROR = 2, 3, 4, 5
_MAX_VALUE = 2**63
_MAX_ID_LENGTH = 255  # the standard says 36, but a longer one can be answered all the same
_FRAME_START = re.compile(rb'\s*\[\s*([234])\s*,\s*"([ !#-\[\]-~]{1,255})"')


class ErrorCode(StrEnum):
    """The error codes that we send in a CALLERROR, as OCPP 2.x spells them."""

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
    """A payload cannot be accepted. The code and the description are for a CALLERROR."""

    def __init__(self, code: ErrorCode, description: str) -> None:
        super().__init__(description)
        self.code = code


class Call(NamedTuple):
    """A CALL: a request from either side."""

    id: str
    action: str
    payload: Payload


class CallResult(NamedTuple):
    """A CALLRESULT: the charger's reply to one of our calls."""

    id: str
    payload: Payload


class CallError(NamedTuple):
    """A CALLERROR: the charger's error in reply to one of our calls."""

    id: str
    code: str
    description: str


class MalformedReply(NamedTuple):
    """A reply of which only the id and the type can be read."""

    id: str
    is_result: bool


class OutgoingCallError(NamedTuple):
    """The CALLERROR with which we must answer a frame."""

    id: str
    code: ErrorCode
    description: str


Reply = CallResult | CallError | MalformedReply
Frame = Call | Reply | OutgoingCallError


def read_frame(message: bytes, version: str, note_repair: NoteRepair) -> Frame | None:
    """Parse a frame, or return None for one that this version ignores. It never raises."""
    try:
        parts = _parse(message, note_repair)
    except ValueError as error:
        if not message.strip():
            note_repair("empty-frame", "")
            return None
        if (start := _FRAME_START.match(message)) is None:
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
        if (payload := _payload(parts, 3, note_repair)) is None:
            return OutgoingCallError(frame_id, ErrorCode.FORMAT, "the payload is not an object")
        return Call(frame_id, parts[2], payload)
    if kind == _RESULT and len(parts) <= 3 and (payload := _payload(parts, 2, note_repair)) is not None:
        return CallResult(frame_id, payload)
    if kind == _ERROR and len(parts) >= 3 and type(parts[2]) is str:
        return CallError(frame_id, parts[2][:50], parts[3][:255] if len(parts) > 3 and type(parts[3]) is str else "")
    return _malformed_frame(kind, frame_id, ErrorCode.RPC, 'a call is [2, "id", "Action", {}]')


def _parse(message: bytes, note_repair: NoteRepair) -> Any:
    """Parse JSON. Broken text within strings is repaired. Broken structure is not, since that would be a guess."""
    try:
        parts = orjson.loads(message)
        # PostgreSQL cannot store a NUL.
        clean = b"\\u0000" not in message
    except orjson.JSONDecodeError:
        clean = False
        try:
            text = message.decode(errors="replace").rstrip("\0")
            parts = json.loads(text, strict=False, parse_constant=lambda _: None)
        except (ValueError, RecursionError):
            raise ValueError("the frame is not JSON") from None
    if clean and message.count(b"{") + message.count(b"[") <= MAX_DEPTH:
        return parts
    sanitized = _sanitize(parts, MAX_DEPTH)
    if not clean:
        note_repair("broken-text", Message("repair-broken-text"))
    return sanitized


def _sanitize(value: Any, depth: int) -> Any:
    """Return a value that PostgreSQL can store: no NUL, no lone surrogate, and no number out of range."""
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
    """Return the error for a frame whose id cannot be read. OCPP 1.6 has no way to answer one."""
    return None if version == "1.6" else OutgoingCallError("-1", ErrorCode.RPC, description)


def _malformed_frame(kind: int, frame_id: str, code: ErrorCode, description: str) -> Frame:
    return (
        OutgoingCallError(frame_id, code, description) if kind == _CALL else MalformedReply(frame_id, kind == _RESULT)
    )


def write_call(call: Call) -> bytes:
    """Return a CALL frame."""
    return orjson.dumps([_CALL, *call])


def write_result(frame_id: str, payload: Payload) -> bytes:
    """Return a CALLRESULT frame."""
    return orjson.dumps([_RESULT, frame_id, payload])


def write_error(error: OutgoingCallError, version: str) -> bytes:
    """Return a CALLERROR frame, with the code as this version spells it."""
    code = _SPELLINGS_16.get(error.code, error.code) if version == "1.6" else error.code
    return orjson.dumps([_ERROR, error.id, code, error.description[:255], {}])


def write_result_error(error: OutgoingCallError) -> bytes:
    """Return a CALLRESULTERROR frame, which is OCPP 2.1's answer to an invalid reply."""
    return orjson.dumps([_RESULT_ERROR, error.id, error.code, error.description[:255], {}])
