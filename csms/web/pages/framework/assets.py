"""The style sheets, the script and the icons."""

import functools
import hashlib
from importlib import resources

from aiohttp import web

_GENERAL_SHEETS = "base.css", "parts.css"
_TYPES = {"css": "text/css", "js": "text/javascript", "svg": "image/svg+xml", "png": "image/png"}


@functools.cache
def _files() -> dict[str, bytes]:
    """Return each file by its name. The style sheets become one, in which the general ones come first."""
    folder = resources.files("csms.web.pages") / "static"
    sheets = sorted((folder / "styles").iterdir(), key=lambda file: (file.name not in _GENERAL_SHEETS, file.name))
    styles = b"".join(file.read_bytes() for file in sheets)
    return {"styles.css": styles} | {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


@functools.cache
def address(name: str) -> str:
    """Return a file's address. It changes with the content, so a browser may keep the file for good."""
    return f"/static/{name}?v={hashlib.sha256(_files()[name]).hexdigest()[:10]}"


async def serve(request: web.Request) -> web.Response:
    """Send one of the files."""
    name = request.match_info["name"]
    if name not in _files():
        raise web.HTTPNotFound
    headers = {"Cache-Control": "max-age=31536000, immutable", "X-Content-Type-Options": "nosniff"}
    content_type = _TYPES[name.rpartition(".")[2]]
    charset = None if content_type == "image/png" else "utf-8"
    return web.Response(body=_files()[name], content_type=content_type, charset=charset, headers=headers)
