"""Text that came from outside."""

MAX_FILE_BYTES = 16 * 1024 * 1024
MAX_ROWS, USUAL_ROWS = 1000, 100  # on one page of a list


def printable(text: str) -> str:
    """Escape whatever could break a line or steer a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
