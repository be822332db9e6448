"""Sends a command's request to the admin API."""

import contextlib
import itertools
import os
import re
from datetime import tzinfo
from typing import TYPE_CHECKING, Any, BinaryIO
from urllib.parse import quote

from csms.analysis.reporting.progress import Progress
from csms.cli.manifest import CommandSpec
from csms.cli.parameters import spelling
from csms.common.errors import Failure, Invalid
from csms.common.text import DEFAULT_PAGE_SIZE, MAX_PAGE_SIZE

if TYPE_CHECKING:
    from csms.client import ApiClient

_UNLIMITED_BY = "all", "after"  # with either flag, a history is not cut off at the usual number of rows


def client() -> "ApiClient":
    """Return a client for the server that the environment names."""
    from csms.client import ApiClient

    return ApiClient.from_environment(os.environ)


def provider_zone() -> tzinfo | None:
    """Return the provider's time zone. It is None with no server, or for a key that is limited to some sites."""
    from zoneinfo import ZoneInfo

    with contextlib.suppress(Failure, LookupError):
        return ZoneInfo(client().request("GET", "/provider", {})["timezone"])
    return None


def path_for(spec: CommandSpec, fields: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return a command's path with its placeholders filled in, and the fields that are left."""
    path, rest = spec["path"], dict(fields)
    for parameter in spec["parameters"]:
        if (placeholder := f"{{{parameter['name']}}}") in path:
            if not (value := rest.pop(parameter["name"])):
                raise Invalid("cli-argument-empty", argument=spelling(parameter))
            path = path.replace(placeholder, quote(value, safe="", errors="replace"))
    return path, rest


def call(spec: CommandSpec, fields: dict[str, Any], file: BinaryIO | None = None) -> Any:
    """Call a command's operation and return its result. An error about a field names its flag or argument."""
    path, rest = path_for(spec, fields)
    try:
        with showing_progress():
            if spec["paged"]:
                return _fetch_list(spec, path, rest)
            return client().request(spec["method"], path, rest, file)
    except Invalid as invalid:
        for parameter in spec["parameters"]:
            if parameter["name"] == invalid.field:
                raise Invalid("error-in", place=spelling(parameter), reason=invalid) from None
        raise


def _fetch_list(spec: CommandSpec, path: str, fields: dict[str, Any]) -> list[Any]:
    """Fetch the pages of a list, to its end or up to `--limit`. A history has a limit by default."""
    max_rows = DEFAULT_PAGE_SIZE if spec["only_grows"] and not any(map(fields.get, _UNLIMITED_BY)) else None
    if re.fullmatch(r"[1-9][0-9]{0,8}", str(fields.get("limit"))):
        max_rows = int(fields["limit"])
    elif "limit" in fields:
        raise Invalid("cli-bad-limit", field="limit")
    if spec["only_grows"] or max_rows:
        fields = fields | {"limit": min(max_rows or MAX_PAGE_SIZE, MAX_PAGE_SIZE)}
    return [*itertools.islice(client().rows(path, fields), max_rows)]


def showing_progress() -> Progress:
    """Return a context manager that shows on a terminal how long the server has taken."""
    return Progress("Waiting for the server", in_logs=False)
