"""A client of the admin API that is quick to import."""

import contextlib
import json
import re
import shutil
import ssl
from collections.abc import Iterator, Mapping
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection, IncompleteRead, InvalidURL
from pathlib import Path
from typing import Any, BinaryIO, Self
from urllib.parse import urlencode, urlsplit

from csms.common.data_dir import DataDir, default_path
from csms.common.errors import BadFile, Failure, Invalid
from csms.common.messages import Message

_TIMEOUT_SECONDS, _BLOCK_BYTES = 600, 2**18
_NEXT_PAGE = re.compile(r'<\?([^>]*)>; rel="next"')


class ApiClient:
    """Calls the admin API of a running server. Every error is a `Failure`."""

    def __init__(self, url: str, key: str, *, is_local: bool = False) -> None:
        self._url, self._key, self._is_local = url.rstrip("/"), key, is_local

    @classmethod
    def from_environment(cls, environment: Mapping[str, str]) -> Self:
        """Find the server by CSMS_URL and CSMS_API_KEY, or else by its data directory."""
        url, key = environment.get("CSMS_URL"), environment.get("CSMS_API_KEY")
        if url and not key:
            raise Failure("csms-url-without-key")
        if url and key:
            return cls(url, key)
        return cls.from_data_dir(Path(environment.get("CSMS_DATA_DIR") or default_path()), key)

    @classmethod
    def from_data_dir(cls, path: Path, key: str | None = None) -> Self:
        """Find the server, and by default its admin key, in a data directory."""
        data_dir = DataDir(path)
        try:
            if (url := data_dir.api_url()) is None:
                raise Failure("no-server-in-data-dir", path=data_dir.path)
            return cls(url, key or data_dir.admin_key.read_text().strip(), is_local=True)
        except OSError as error:
            raise Failure("data-dir-unreadable", path=error.filename, reason=error.strerror) from None

    def request(
        self, method: str, path: str, fields: Mapping[str, object] | None = None, file: BinaryIO | None = None
    ) -> Any:
        """Send a request and return the JSON of its reply.

        The fields go in the body of a POST or a PATCH, and otherwise in the query. A PUT sends the file.
        """
        body = json.dumps(fields or {}).encode() if method in ("POST", "PATCH") else file
        query = f"?{urlencode(fields, errors='replace')}" if fields and not isinstance(body, bytes) else ""
        with self._exchange(method, path + query, body) as response:
            return self._json(response)

    def rows(self, path: str, fields: Mapping[str, object]) -> Iterator[Any]:
        """Yield the items of a list, page after page."""
        query: str | None = urlencode(fields, doseq=True, errors="replace")
        while query is not None:
            with self._exchange("GET", f"{path}?{query}", None) as response:
                page, link = self._json(response), _NEXT_PAGE.search(response.getheader("Link", ""))
            yield from page
            query = link[1] if link else None

    def events(self, path: str, fields: Mapping[str, object]) -> Iterator[Any]:
        """Yield server-sent events, until the server ends the stream."""
        with self._exchange("GET", f"{path}?{urlencode(fields, doseq=True, errors='replace')}", None) as response:
            yield from (json.loads(line.removeprefix(b"data:")) for line in response if line.startswith(b"data:"))

    def download(self, path: str, file: BinaryIO) -> None:
        """Write a reply's bytes to a file."""
        with self._exchange("GET", path, None) as response:
            shutil.copyfileobj(response, file)
            if response.length:
                raise IncompleteRead(b"", response.length)

    def _json(self, response: HTTPResponse) -> Any:
        try:
            reply = json.load(response)
            if response.status == 200:
                return reply
            kind = {kind.http_status: kind for kind in (Invalid, BadFile)}.get(response.status, Failure)
            raise kind(Message.of(str(reply["detail"])), field=reply.get("field"))
        except (ValueError, LookupError, TypeError):
            raise Failure("not-a-fairamp-server", url=self._url, status=response.status) from None

    @contextlib.contextmanager
    def _exchange(self, method: str, path: str, body: bytes | BinaryIO | None) -> Iterator[HTTPResponse]:
        if not (self._key.isascii() and self._key.isprintable()):
            raise Failure("api-key-malformed")
        connection = self._connection()
        kind = "application/octet-stream" if method == "PUT" else "application/json"
        try:
            headers = {"Authorization": f"Bearer {self._key}", "Content-Type": kind}
            connection.request(method, f"{urlsplit(self._url).path}/api/v1{path}", body, headers)
            if (response := connection.getresponse()).status != 200:
                self._json(response)  # raises the server's error
            yield response
        except ConnectionRefusedError:
            raise Failure("no-server-at-url", url=self._url) from None
        except (OSError, HTTPException) as error:
            raise Failure("api-request-failed", url=self._url, reason=error) from None
        finally:
            connection.close()

    def _connection(self) -> HTTPConnection:
        with contextlib.suppress(ValueError, InvalidURL):
            parts = urlsplit(self._url)
            if parts.scheme == "http":
                return HTTPConnection(parts.netloc, timeout=_TIMEOUT_SECONDS, blocksize=_BLOCK_BYTES)
            if parts.scheme == "https":
                context = ssl.create_default_context()
                if self._is_local:  # the certificate is for the public name, and nothing leaves this machine
                    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
                return HTTPSConnection(parts.netloc, timeout=_TIMEOUT_SECONDS, context=context, blocksize=_BLOCK_BYTES)
        raise Failure("csms-url-malformed")
