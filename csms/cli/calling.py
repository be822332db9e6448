"""Calling an operation on the server."""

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
from csms.common.text import MAX_ROWS, USUAL_ROWS

if TYPE_CHECKING:
    from csms.client import Client

_ASK_FOR_ALL = "all", "after"  # each says by itself how much of a history is wanted


def client() -> "Client":
    from csms.client import Client

    return Client.from_environment(os.environ)


def provider_zone() -> tzinfo | None:
    """None with no server, or for a key that is limited to some sites."""
    from zoneinfo import ZoneInfo

    with contextlib.suppress(Failure, LookupError):
        return ZoneInfo(client().request("GET", "/provider", {})["timezone"])
    return None


def path_for(spec: CommandSpec, fields: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The path, and the fields that are not in it."""
    path, rest = spec["path"], dict(fields)
    for parameter in spec["parameters"]:
        if (placeholder := f"{{{parameter['name']}}}") in path:
            if not (value := rest.pop(parameter["name"])):
                raise Invalid(f"{spelling(parameter)} is empty")
            path = path.replace(placeholder, quote(value, safe="", errors="replace"))
    return path, rest


def call(spec: CommandSpec, fields: dict[str, Any], file: BinaryIO | None = None) -> Any:
    path, rest = path_for(spec, fields)
    try:
        with showing_progress():
            if spec["paged"]:
                return _listed(spec, path, rest)
            return client().request(spec["method"], path, rest, file)
    except Invalid as invalid:
        names = [spelling(parameter) for parameter in spec["parameters"] if parameter["name"] == invalid.field]
        raise Invalid(": ".join([*names, str(invalid)])) from None


def _listed(spec: CommandSpec, path: str, fields: dict[str, Any]) -> list[Any]:
    """To the end of the list, or up to a limit, which may span pages."""
    most = USUAL_ROWS if spec["only_grows"] and not any(map(fields.get, _ASK_FOR_ALL)) else None
    if re.fullmatch(r"[1-9][0-9]{0,8}", str(fields.get("limit"))):
        most = int(fields["limit"])
    elif "limit" in fields:
        raise Invalid("must be a whole number above 0", field="limit")
    if spec["only_grows"] or most:
        fields = fields | {"limit": min(most or MAX_ROWS, MAX_ROWS)}
    return [*itertools.islice(client().rows(path, fields), most)]


def showing_progress() -> Progress:
    """Return a context manager that shows on a terminal how long the server has taken."""
    return Progress("Waiting for the server", in_logs=False)
