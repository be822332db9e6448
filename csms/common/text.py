"""Text and files that come from outside: the limits on them, and escaping them for a terminal or a page."""

from pathlib import Path
from typing import TYPE_CHECKING

from csms.common.errors import BadValue, Failure

if TYPE_CHECKING:
    import jinja2

MAX_FILE_BYTES = 16 * 1024 * 1024
MAX_PAGE_SIZE, DEFAULT_PAGE_SIZE = 1000, 100  # on one page of a list


def printable(text: str) -> str:
    """Escape whatever could break a line or steer a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def template_environment(loader: "jinja2.BaseLoader") -> "jinja2.Environment":
    """Return an environment for HTML templates, which escapes every value and fails on an undefined name."""
    from jinja2 import Environment, StrictUndefined  # most commands never need it

    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)


def valid_email(text: str) -> str:
    """Return the text if it is an email address, on the internet or on a private network. No DNS lookup is made."""
    import email_validator  # it is slow to import, and most commands never need it

    email_validator.SPECIAL_USE_DOMAIN_NAMES.clear()  # allows localhost and .local
    try:
        # A host on a private network may have an underscore in its name.
        email_validator.validate_email(text.replace("_", "x"), check_deliverability=False, globally_deliverable=False)
    except email_validator.EmailNotValidError:
        raise BadValue("not-an-email-address") from None
    return text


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
