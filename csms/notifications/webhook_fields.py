"""Webhooks as the operator writes and reads them."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import Field

from csms.auth.site_limits import SITES_HELP
from csms.events.views import TYPE_HELP, EventTypeNames
from csms.operations.declare import Input, Output
from csms.operations.fields import Name, Names, Unaudited, Url


class OneWebhook(Input):
    name: Name = Field(description="The webhook's name.")


class WebhookFields(OneWebhook):
    url: Annotated[Url | None, Unaudited] = Field(None, description="Where events are posted.")
    allow_http: bool = Field(False, description="Accept a URL without TLS, on a network that you trust.")
    type: EventTypeNames | None = Field(None, description=f"{TYPE_HELP} '' for all.")
    site: Names | None = Field(None, description="Only this site's. May be repeated; '' for all.")


class NewWebhook(WebhookFields):
    url: Annotated[Url, Unaudited] = Field(description="Where events are posted.")


class WebhookChanges(WebhookFields):
    enabled: bool | None = Field(None, description="While it is off, no events are kept for it.")


class Replay(OneWebhook):
    after: int = Field(ge=0, le=2**53, description="The id of the last event that it need not get again.")


class Webhook(Output):
    name: str
    url: str = Field(description="Without its password and its query.")
    types: list[str] | None = Field(description="Null for all.")
    sites: list[str] | None = Field(description=SITES_HELP)
    state: Literal["on", "off", "given-up"]
    waiting: int
    delivered_at: datetime | None = Field(description="The latest time.")
    failing_since: datetime | None
    last_error: str | None


class WebhookSecret(Output):
    name: str
    secret: str = Field(description="For checking signatures. It cannot be shown again.")


class Replayed(Output):
    queued: int
    more_after: int | None = Field(description="There are more: replay again after this id.")


class Delivered(Output):
    delivered_to: str
