"""A client of the admin API that is quick to import."""

import contextlib
import http.client
import json
import re
import shutil
import ssl
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, Self
from urllib.parse import urlencode, urlsplit

from csms.common.data_dir import DataDir, default_path
from csms.common.errors import BadFile, Failure, Invalid

_TIMEOUT_SECONDS = 600
_NEXT = re.compile(r'<\?([^>]*)>; rel="next"')
_HOW_TO_START = "start one with: csms serve"


class Client:
    def __init__(self, url: str, key: str, *, is_local: bool = False) -> None:
        self._url, self._key, self._is_local = url.rstrip("/"), key, is_local

    @classmethod
    def from_environment(cls, environment: Mapping[str, str]) -> Self:
        url, key = environment.get("CSMS_URL"), environment.get("CSMS_API_KEY")
        if url and not key:
            raise Failure("CSMS_URL is set, so CSMS_API_KEY must be too")
        if url and key:
            return cls(url, key)
        return cls.from_data_dir(Path(environment.get("CSMS_DATA_DIR") or default_path()), key)

    @classmethod
    def from_data_dir(cls, path: Path, key: str | None = None) -> Self:
        data_dir = DataDir(path)
        try:
            addresses = data_dir.addresses()
            if addresses is None:
                raise Failure(f"no server is running on {data_dir.path}; set CSMS_DATA_DIR, or {_HOW_TO_START}")
            return cls(addresses.api_url, key or data_dir.admin_key.read_text().strip(), is_local=True)
        except OSError as error:
            raise Failure(f"cannot read {error.filename}: {error.strerror}; or set CSMS_URL and CSMS_API_KEY") from None

    def request(
        self, method: str, path: str, fields: Mapping[str, object] | None = None, file: BinaryIO | None = None
    ) -> Any:
        """The fields go in the body of a POST or a PATCH, and otherwise in the query. A PUT sends the file."""
        body = json.dumps(fields or {}).encode() if method in ("POST", "PATCH") else file
        query = f"?{urlencode(fields, errors='replace')}" if fields and not isinstance(body, bytes) else ""
        with self._exchange(method, path + query, body) as response:
            return self._json(response)

    def rows(self, path: str, fields: Mapping[str, object]) -> Iterator[Any]:
        """A list, page after page."""
        query: str | None = urlencode(fields, doseq=True, errors="replace")
        while query is not None:
            with self._exchange("GET", f"{path}?{query}", None) as response:
                page, link = self._json(response), _NEXT.search(response.getheader("Link", ""))
            yield from page
            query = link[1] if link else None

    def events(self, path: str, fields: Mapping[str, object]) -> Iterator[Any]:
        """A stream of them, until the server ends it."""
        with self._exchange("GET", f"{path}?{urlencode(fields, doseq=True, errors='replace')}", None) as response:
            if response.status != 200:
                self._json(response)
            yield from (json.loads(line.removeprefix(b"data:")) for line in response if line.startswith(b"data:"))

    def download(self, path: str, file: BinaryIO) -> None:
        with self._exchange("GET", path, None) as response:
            if response.status != 200:
                self._json(response)
            shutil.copyfileobj(response, file)
            if response.length:
                raise http.client.IncompleteRead(b"", response.length)

    def _json(self, response: http.client.HTTPResponse) -> Any:
        try:
            reply = json.load(response)
            if response.status == 200:
                return reply
            kind = {kind.http_status: kind for kind in (Invalid, BadFile)}.get(response.status, Failure)
            raise kind(reply["detail"], field=reply.get("field"))
        except (ValueError, LookupError, TypeError):
            raise Failure(f"{self._url} answered HTTP {response.status}, and is not a fairamp server") from None

    @contextlib.contextmanager
    def _exchange(self, method: str, path: str, body: bytes | BinaryIO | None) -> Iterator[http.client.HTTPResponse]:
        if not (self._key.isascii() and self._key.isprintable()):
            raise Failure("the API key holds characters that no key has")
        connection = self._connection()
        kind = "application/octet-stream" if method == "PUT" else "application/json"
        try:
            headers = {"Authorization": f"Bearer {self._key}", "Content-Type": kind}
            connection.request(method, f"{urlsplit(self._url).path}/api/v1{path}", body, headers)
            yield connection.getresponse()
        except ConnectionRefusedError:
            raise Failure(f"no server is running at {self._url}; {_HOW_TO_START}") from None
        except (OSError, http.client.HTTPException) as error:
            raise Failure(f"the request to {self._url} failed: {error}") from None
        finally:
            connection.close()

    def _connection(self) -> http.client.HTTPConnection:
        with contextlib.suppress(ValueError, http.client.InvalidURL):
            parts = urlsplit(self._url)
            if parts.scheme == "http":
                return http.client.HTTPConnection(parts.netloc, timeout=_TIMEOUT_SECONDS, blocksize=2**18)
            if parts.scheme == "https":
                context = ssl.create_default_context()
                if self._is_local:  # the certificate is for the public name, and nothing leaves this machine
                    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
                return http.client.HTTPSConnection(
                    parts.netloc, timeout=_TIMEOUT_SECONDS, context=context, blocksize=2**18
                )
        raise Failure("CSMS_URL must look like http://HOST:PORT")
