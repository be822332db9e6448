"""A fast path for plain text frames, which nearly all messages are (RFC 6455, 5.2). No I/O.

Every other frame is left to the `websockets` library, whose general parser costs more.
"""

try:
    from websockets.speedups import apply_mask
except ImportError:  # it was built without its C part
    from websockets.utils import apply_mask

MAX_HEAD_LENGTH = 14

_WHOLE_TEXT, _MASKED = 0x81, 0x80
_TWO_BYTE_SIZE, _EIGHT_BYTE_SIZE = 126, 127


def frame_length(data: bytes | bytearray) -> int | None:
    """Return the length of the frame that the data begins with, or None while its header is incomplete."""
    if len(data) < 2:
        return None
    size, mask = data[1] & ~_MASKED, 4 if data[1] & _MASKED else 0
    head = 4 if size == _TWO_BYTE_SIZE else 10 if size == _EIGHT_BYTE_SIZE else 2
    if len(data) < head:
        return None
    return head + mask + (size if head == 2 else int.from_bytes(data[2:head]))


def read_plain(data: bytes) -> bytes | None:
    """Return the message, if the data is exactly one whole, masked, uncompressed text frame below 64 KiB."""
    length = len(data)
    if length < 6 or data[0] != _WHOLE_TEXT:
        return None
    size = data[1] - _MASKED
    if size == _TWO_BYTE_SIZE:
        return apply_mask(data[8:], data[4:8]) if length == 8 + (data[2] << 8) + data[3] else None
    return apply_mask(data[6:], data[2:6]) if size < _TWO_BYTE_SIZE and length == 6 + size else None


def write_plain(message: bytes) -> bytes | None:
    """Return the text frame for a message, or None if the message is too long for the shortest header."""
    return b"\x81%c%b" % (len(message), message) if len(message) < _TWO_BYTE_SIZE else None
