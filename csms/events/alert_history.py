"""What an alert has said, and when. No I/O."""

from datetime import datetime

from pydantic import Field

from csms.common.messages import Message
from csms.operations.declare import Output

MAX_TEXTS = 20


class AlertText(Output):
    """One of the texts that an alert has had."""

    since: datetime | None = Field(description="It is null if an older release, which kept no times, stored the text.")
    until: datetime | None = Field(description="It is null while the text still holds.")
    text: str
    message: Message | None = Field(None, exclude=True)  # None: stored before alerts had codes


def with_text(history: list[AlertText], text: Message, now: datetime) -> list[AlertText]:
    """Return the history with a new text. If it is too long, the briefest between the first and the last goes."""
    history = [*close_last(history, now), AlertText(since=now, until=None, text=str(text), message=text)]
    if len(history) > MAX_TEXTS:
        history.remove(min(history[1:-1], key=lambda each: (each.until or now) - (each.since or now)))
    return history


def close_last(history: list[AlertText], at: datetime | None) -> list[AlertText]:
    """Return the history with its last text ended at a time."""
    return [*history[:-1], *(last.model_copy(update={"until": at}) for last in history[-1:])]
