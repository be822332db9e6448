"""A client of the admin API that is quick to import."""

import http.client
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlencode, urlsplit

from csms.data_dir import DataDir, default_path
from csms.errors import Failure, Invalid

_TIMEOUT_SECONDS = 600
_HOW_TO_START = "start one with: csms serve"


class Client:
    def __init__(self, url: str, key: str) -> None:
        self._url, self._key = url.rstrip("/"), key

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
            return cls(addresses.api_url, key or data_dir.admin_key.read_text().strip())
        except OSError as error:
            raise Failure(f"cannot read {error.filename}: {error.strerror}; or set CSMS_URL and CSMS_API_KEY") from None

    def request(self, method: str, path: str, fields: Mapping[str, object] | None = None) -> Any:
        """The fields go in the body of a POST or a PATCH, and otherwise in the query."""
        body = json.dumps(fields or {}).encode() if method in ("POST", "PATCH") else None
        query = f"?{urlencode(fields, errors='replace')}" if fields and body is None else ""
        status, content = self._exchange(method, f"/api/v1{path}{query}", body)
        try:
            reply = json.loads(content)
            if status == 200:
                return reply
            raise (Invalid if status == Invalid.http_status else Failure)(reply["detail"], field=reply.get("field"))
        except (ValueError, LookupError, TypeError):
            raise Failure(f"{self._url} answered HTTP {status}, and is not a fairamp server") from None

    def _exchange(self, method: str, path: str, body: bytes | None) -> tuple[int, bytes]:
        if not (self._key.isascii() and self._key.isprintable()):
            raise Failure("the API key holds characters that no key has")
        try:
            parts = urlsplit(self._url)
            kind = {"http": http.client.HTTPConnection, "https": http.client.HTTPSConnection}[parts.scheme]
            connection = kind(parts.netloc, timeout=_TIMEOUT_SECONDS)
        except (KeyError, ValueError, http.client.InvalidURL):
            raise Failure("CSMS_URL must look like http://HOST:PORT") from None
        try:
            headers = {"Authorization": f"Bearer {self._key}", "Content-Type": "application/json"}
            connection.request(method, parts.path + path, body, headers)
            response = connection.getresponse()
            return response.status, response.read()
        except ConnectionRefusedError:
            raise Failure(f"no server is running at {self._url}; {_HOW_TO_START}") from None
        except (OSError, http.client.HTTPException) as error:
            raise Failure(f"the server at {self._url} did not answer: {error}") from None
        finally:
            connection.close()
