"""Reading a file that a user names."""

from pathlib import Path

from csms.common.errors import Failure


def read_file(path: Path, most_bytes: int, *, too_large: Failure) -> bytes:
    """A file that is too large is refused without being read whole."""
    try:
        with path.open("rb") as file:
            content = file.read(most_bytes + 1)
    except OSError as error:
        raise Failure(f"{path}: {error.strerror}") from None
    if len(content) > most_bytes:
        raise too_large
    return content
