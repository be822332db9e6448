"""Signs and makes one call to a webhook, by Standard Webhooks 1.0.0."""

import base64
import hmac
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import aiohttp

from csms.common.http_client import BLOCKED_REASON, was_blocked
from csms.common.messages import Message

_TIMEOUT_SECONDS, _MAX_RETRY_AFTER_SECONDS = 20, 3600
_TIMEOUT = aiohttp.ClientTimeout(_TIMEOUT_SECONDS)


class DeliveryResult(NamedTuple):
    """What became of a call."""

    error: Message | None  # it never repeats the URL, which may hold a secret
    is_gone: bool = False  # the receiver wants no more calls
    retry_seconds: int = 0


def format_secret(secret: bytes) -> str:
    """Return a secret in the form that receivers take."""
    return "whsec_" + base64.b64encode(secret).decode()


def signed_headers(secrets: Sequence[bytes], message_id: str, now: datetime, payload: bytes) -> dict[str, str]:
    """Return the headers of a call, with a signature by each secret."""
    timestamp = str(int(now.timestamp()))
    signed = f"{message_id}.{timestamp}.".encode() + payload
    signatures = ["v1," + base64.b64encode(hmac.digest(secret, signed, "sha256")).decode() for secret in secrets]
    return {"webhook-id": message_id, "webhook-timestamp": timestamp, "webhook-signature": " ".join(signatures)}


async def call(http: aiohttp.ClientSession, url: str, headers: dict[str, str], payload: bytes) -> DeliveryResult:
    """Post a payload. The answer's body is never read."""
    headers = {"Content-Type": "application/json", **headers}
    try:
        async with http.post(url, data=payload, headers=headers, timeout=_TIMEOUT, allow_redirects=False) as response:
            status, wait = response.status, response.headers.get("Retry-After", "")
    except TimeoutError:
        return DeliveryResult(Message("webhook-timeout", seconds=_TIMEOUT_SECONDS))
    except (aiohttp.ClientError, OSError, ValueError) as error:
        return DeliveryResult(_failure_reason(error))
    if 200 <= status < 300:
        return DeliveryResult(None)
    seconds = min(int(wait[:9]), _MAX_RETRY_AFTER_SECONDS) if wait.isdecimal() else 0
    code = "webhook-redirected" if 300 <= status < 400 else "webhook-http-status"
    return DeliveryResult(Message(code, status=status), status == 410, seconds)


def _failure_reason(error: Exception) -> Message:
    if was_blocked(error):
        return BLOCKED_REASON
    if isinstance(error, aiohttp.ClientSSLError):
        return Message("webhook-tls-failed")
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return Message("webhook-host-unknown")
    if isinstance(error, aiohttp.ClientConnectorError):
        return Message("webhook-connection-refused")
    return Message("webhook-call-broken", error=type(error).__name__)
