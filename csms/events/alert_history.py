"""What an alert has said, and when. No I/O."""

from datetime import datetime

from pydantic import Field

from csms.common.messages import Message
from csms.operations.declare import Output

MAX_TEXTS = 20


class AlertText(Output):
    since: datetime | None = Field(description="Null for an alert from a release that kept only the last text.")
    until: datetime | None = Field(description="Null while it still holds.")
    text: str
    message: Message | None = Field(None, exclude=True)  # None: stored before alerts had codes


def with_text(history: list[AlertText], text: Message, now: datetime) -> list[AlertText]:
    """The first text and the latest always stay. Of too many between them, the briefest goes."""
    history = [*ended(history, now), AlertText(since=now, until=None, text=str(text), message=text)]
    if len(history) > MAX_TEXTS:
        history.remove(min(history[1:-1], key=lambda each: (each.until or now) - (each.since or now)))
    return history


def ended(history: list[AlertText], at: datetime | None) -> list[AlertText]:
    return [*history[:-1], *(last.model_copy(update={"until": at}) for last in history[-1:])]
