"""Reading a file that a user names."""

from pathlib import Path

from csms.common.errors import Failure


def read_file(path: Path, max_bytes: int, *, too_large: Failure) -> bytes:
    """Return a file's bytes. Raise `too_large` for one over the limit, without reading it whole."""
    try:
        with path.open("rb") as file:
            content = file.read(max_bytes + 1)
    except OSError as error:
        raise Failure("error-in", place=path, reason=error.strerror) from None
    if len(content) > max_bytes:
        raise too_large
    return content
