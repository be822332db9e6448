"""Writing a result whole or not at all."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from csms.common.errors import Failure


@contextlib.contextmanager
def saving(path: Path) -> Iterator[TextIO]:
    """Open a draft that replaces `path` when the block ends without an error.

    Enter it before long work, so that a path which cannot be written is refused at once.
    """
    is_plain = path.is_file() or not path.exists()  # a pipe or a device cannot be replaced
    target = path.resolve()
    draft = target.with_name(f"{target.name}.{os.getpid()}.part") if is_plain else path
    try:
        with draft.open("w", encoding="utf-8", errors="replace", newline="") as file:
            yield file
        if is_plain:
            draft.replace(target)
    except OSError as error:
        raise Failure("error-in", place=path, reason=error.strerror) from None
    finally:
        if is_plain:
            with contextlib.suppress(OSError):
                draft.unlink()
