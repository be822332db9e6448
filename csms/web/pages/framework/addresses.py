"""The addresses of pages."""

from urllib.parse import quote, urlencode


def with_query(path: str, /, **fields: object) -> str:
    """Return a path with a query of the fields that have a value."""
    query = urlencode({name: value for name, value in fields.items() if value not in (None, "")}, errors="replace")
    return f"{path}?{query}" if query else path


def of_record(path: str, key: object) -> str:
    """Return the address of a record's page."""
    return f"/{path}/{quote(str(key), safe='', errors='replace')}"


def of_operation(command: str, /, **fields: object) -> str:
    """Return the address of an operation's form, or of its result if it only reads."""
    return with_query(f"/do/{command.replace(' ', '.')}", **fields)
