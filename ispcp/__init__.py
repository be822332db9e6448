"""The Inter-Service Provider Charging Protocol (Salah and Kama 2017), as specified in docs/reference/ispcp.md.

The names below are the library's public surface.
"""

from ispcp.client import Client, PeerError
from ispcp.messages import (
    ANY_CHARGER,
    AuthorizeReply,
    AuthorizeRequest,
    Bill,
    BillLine,
    BillReply,
    BillRequest,
    ConnectorState,
    LinkReply,
    LinkRequest,
    Party,
    PaymentNotice,
    PaymentRequest,
    Sender,
    Verdict,
)
from ispcp.schemas import json_schemas
from ispcp.server import Answered, Call, Problem, Provider, routes
from ispcp.token import ChargerCode, ServiceToken, normalised_url, secure_url, split_short_form, valid_provider_id

__all__ = [
    "ANY_CHARGER",
    "Answered",
    "AuthorizeReply",
    "AuthorizeRequest",
    "Bill",
    "BillLine",
    "BillReply",
    "BillRequest",
    "Call",
    "ChargerCode",
    "Client",
    "ConnectorState",
    "LinkReply",
    "LinkRequest",
    "Party",
    "PaymentNotice",
    "PaymentRequest",
    "PeerError",
    "Problem",
    "Provider",
    "Sender",
    "ServiceToken",
    "Verdict",
    "json_schemas",
    "normalised_url",
    "routes",
    "secure_url",
    "split_short_form",
    "valid_provider_id",
]
