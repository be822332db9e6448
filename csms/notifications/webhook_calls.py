"""One signed call to a webhook, as Standard Webhooks 1.0.0 has it."""

import base64
import hmac
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import aiohttp

from csms.common.http_client import BLOCKED_REASON, was_blocked

_ANSWER_SECONDS, _MAX_RETRY_AFTER_SECONDS = 20, 3600
_TIMEOUT = aiohttp.ClientTimeout(_ANSWER_SECONDS)


class DeliveryResult(NamedTuple):
    error: str | None  # it never repeats the URL, which may hold a secret
    is_gone: bool = False
    retry_seconds: int = 0


def shown_secret(secret: bytes) -> str:
    return "whsec_" + base64.b64encode(secret).decode()


def signed_headers(secrets: Sequence[bytes], message_id: str, now: datetime, payload: bytes) -> dict[str, str]:
    timestamp = str(int(now.timestamp()))
    signed = f"{message_id}.{timestamp}.".encode() + payload
    signatures = ["v1," + base64.b64encode(hmac.digest(secret, signed, "sha256")).decode() for secret in secrets]
    return {"webhook-id": message_id, "webhook-timestamp": timestamp, "webhook-signature": " ".join(signatures)}


async def call(http: aiohttp.ClientSession, url: str, headers: dict[str, str], payload: bytes) -> DeliveryResult:
    """The answer's body is never read."""
    headers = {"Content-Type": "application/json", **headers}
    try:
        async with http.post(url, data=payload, headers=headers, timeout=_TIMEOUT, allow_redirects=False) as response:
            status, wait = response.status, response.headers.get("Retry-After", "")
    except TimeoutError:
        return DeliveryResult(f"it did not answer in {_ANSWER_SECONDS} s")
    except (aiohttp.ClientError, OSError, ValueError) as error:
        return DeliveryResult(_cause(error))
    if 200 <= status < 300:
        return DeliveryResult(None)
    seconds = min(int(wait[:9]), _MAX_RETRY_AFTER_SECONDS) if wait.isdecimal() else 0
    advice = ", a redirect, which is not followed" if 300 <= status < 400 else ""
    return DeliveryResult(f"it answered HTTP {status}{advice}", status == 410, seconds)


def _cause(error: Exception) -> str:
    if was_blocked(error):
        return BLOCKED_REASON
    if isinstance(error, aiohttp.ClientSSLError):
        return "TLS failed; check its certificate"
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return "its host name is not known"
    if isinstance(error, aiohttp.ClientConnectorError):
        return "it does not take connections"
    return f"the call broke off ({type(error).__name__})"
