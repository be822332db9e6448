"""Events as others see them. A list, the stream and a webhook all give this one form."""

from collections.abc import Iterable
from datetime import datetime
from typing import Annotated, Any

from pydantic import AfterValidator, ConfigDict, Field, PlainSerializer

from csms.common.errors import BadValue
from csms.common.messages import Message
from csms.db.isolation.connections import is_isolated
from csms.db.pool import Db, Row
from csms.events.log import EventType
from csms.operations.declare import Output
from csms.operations.fields import Names
from csms.operations.principal import Principal, Role
from csms.operations.token_masks import displayed_ids, hide_tokens_in_notices

# The role that the same facts need in the API. A new family of events is for administrators until it is listed.
_ROLES = dict.fromkeys(("session", "alert", "invoice", "payment", "prices", "month", "cap"), Role.VIEWER)
_ROLES |= {"driver-invoice": Role.VIEWER}
_ROLES |= dict.fromkeys(("priority", "charger"), Role.OPERATOR)

TYPE_HELP = "Only these types of event, such as session.ended, or families, such as alert. By default, all."


def _in_english(value: object) -> Any:
    return str(value) if isinstance(value, Message) else value


class EventData(Output):
    """What an event is about. Each type of event adds fields of its own."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Annotated[Any, PlainSerializer(_in_english)]] = Field(init=False)

    site: str | None
    charger: str | None
    session: int | None


class EventView(Output):
    """Something that happened."""

    id: int = Field(description="Ids rise in the order in which events were stored.")
    type: str = Field(description="What happened. Later releases add more types.", examples=[*EventType])
    timestamp: datetime = Field(description="When it happened, which may be long before it was stored.")
    data: EventData


def _family(kind: str) -> str:
    return kind.partition(".")[0]


def _known_types(types: list[str]) -> list[str]:
    for name in types:
        if not event_types_named([name]):
            raise BadValue("no-such-event-type", name=name, families=sorted({*map(_family, EventType)}))
    return types


EventTypeNames = Annotated[Names, AfterValidator(_known_types)]


def event_types_named(types: Iterable[str] | None) -> list[EventType]:
    """Return the event types that these names of types and families stand for. With no names, return all."""
    return [kind for kind in EventType if not types or not {kind, _family(kind)}.isdisjoint(types)]


def kinds_for(principal: Principal, types: Iterable[str] | None) -> list[EventType]:
    """Return those of the named event types that a caller's role may see."""
    return [kind for kind in event_types_named(types) if principal.has_role(_ROLES.get(_family(kind), Role.ADMIN))]


def _with_messages(details: dict[str, Any]) -> dict[str, Any]:
    """Return an event's details, with the stored messages in them read."""
    stored = {name for name, value in details.items() if isinstance(value, dict) and {"code", "values"} < {*value}}
    return details | {name: Message.of(details[name]) for name in stored}


async def event_views(db: Db, condition: str, *values: object, sees_cards: bool = True) -> list[EventView]:
    """Return the events `e` that meet an SQL condition, without PINs."""
    query = f"""select e.position, e.kind, e.at, s.name as site, c.ocpp_id as charger, e.session_id as session,
                       case when e.details ? 'token' then e.details || jsonb_build_object(
                           'token', without_pin(e.details->>'token')) else e.details end as details
                from events e left join sites s on s.id = e.site_id left join chargers c on c.id = e.charger_id
                where e.position is not null and {condition}"""
    rows = await db.fetch(query, *values)
    notices = [r["details"] for r in rows if r["kind"] == EventType.CHARGER_NOTICE and "details" in r["details"]]
    await hide_tokens_in_notices(db, notices, sees_cards=sees_cards)
    if is_isolated(db):  # a webhook's events pass no executor, and may hold another owner's card
        named = [row["details"] for row in rows if isinstance(row["details"].get("token"), str)]
        shown = await displayed_ids(db, {details["token"] for details in named}, sees_cards=True)
        for details in named:
            details["token"] = shown[details["token"]]
    return [*map(_view, rows)]


def _view(row: Row) -> EventView:
    # A notice holds what a charger sent, which may look like a stored message.
    details = row["details"] if row["kind"] == EventType.CHARGER_NOTICE else _with_messages(row["details"])
    data = EventData(**details | {name: row[name] for name in EventData.model_fields})
    return EventView(id=row["position"], type=row["kind"], timestamp=row["at"], data=data)
