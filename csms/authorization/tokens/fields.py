"""Tokens as the operator enters and sees them."""

from datetime import datetime, tzinfo
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, StringConstraints, model_validator

from csms.authorization.tokens.local import unguessable_id
from csms.authorization.tokens.spelling import is_vehicle
from csms.authorization.tokens.validity import FirstMoment, LastMoment, in_zone
from csms.common.errors import BadValue
from csms.operations.declare import Input, Output
from csms.operations.fields import Name, Names, Note, Printable, Text, Unaudited
from csms.operations.owners.labels import OwnerLabel
from csms.operations.token_masks import is_mask


def _plain_id(uid: str) -> str:
    if uid.startswith("{"):
        raise BadValue("token-id-is-service-token")
    if is_mask(uid):
        raise BadValue("token-id-is-mask")
    return uid


# OCPP 1.6 carries no more than 20 characters.
Pin = Annotated[
    str, StringConstraints(min_length=4, max_length=20), Printable, Field(json_schema_extra={"format": "password"})
]


class TokenSettings(Input):
    """When, where and how a token may be used."""

    valid_from: FirstMoment = Field(None, description="The first day or time at which the token is valid.")
    valid_until: LastMoment = Field(None, description="The last day or time at which the token is valid.")
    parent: Text | None = Field(None, description="A parent id. Tokens that share one can stop each other's charging.")
    site: Names | None = Field(None, description="Accept it only at these sites, and at no peer. By default, anywhere.")
    max_concurrent: int | None = Field(
        None,
        ge=0,
        le=10_000,
        description="How many cars may charge with it at the same time. By default, or with 0, any number.",
    )
    note: Annotated[Note | None, Unaudited] = Field(None, description="Your own note about the token.")

    def validity(self, zone: tzinfo) -> dict[str, datetime | None]:
        """Return those of `valid_from` and `valid_until` that were given, in UTC. `zone` is the provider's."""
        typed = {"valid_from": self.valid_from, "valid_until": self.valid_until}
        return {name: in_zone(value, zone) for name, value in typed.items() if value is not None}


class NewToken(TokenSettings):
    """A token to add."""

    id: Annotated[Name, AfterValidator(_plain_id)] = Field(
        default_factory=unguessable_id, description="The card's number. By default a random id is generated."
    )
    pin: Annotated[Pin | None, Unaudited] = Field(
        None, description="A code that the driver types. Give it instead of an id. It is never shown again."
    )
    driver: Annotated[Name | None, Unaudited] = Field(None, description="The driver who pays. A new name adds one.")
    blocked: bool = Field(False, description="Add the token as blocked, so that it is refused until you unblock it.")

    @model_validator(mode="after")
    def _id_or_pin(self) -> Self:
        if self.pin and "id" in self.model_fields_set:
            raise BadValue("token-id-or-pin")
        return self

    @property
    def presented(self) -> str:
        """The PIN or the id: what a charger presents, and what `find_token` takes."""
        return self.pin or self.id

    @property
    def kind(self) -> str:
        """`vehicle`, `card`, or `app` for a generated id, which is on no card."""
        return "vehicle" if is_vehicle(self.id) else "card" if "id" in self.model_fields_set else "app"


class ImportedToken(NewToken):
    """A row of a token list. `token list --csv` writes `state`, and ignoring that column would unblock a card."""

    state: Annotated[Literal["active", "blocked"], BeforeValidator(str.lower)] = "active"

    @model_validator(mode="after")
    def _blocked_by_state(self) -> Self:
        self.blocked = self.blocked or self.state == "blocked"
        return self


class Token(Output):
    """A card, a PIN, a vehicle id or a generated id that starts charging."""

    id: str = Field(description="The token's id. A PIN has a generated id, and the PIN itself is never shown.")
    kind: str
    owner: OwnerLabel = None
    driver: str | None
    state: str
    priority: str | None
    valid_from: datetime | None
    valid_until: datetime | None
    parent: str | None
    sites: list[str] | None = Field(description="The only sites at which it is accepted. Null means anywhere.")
    contract_id: str | None = Field(description="What OCPI peers know it by. Null until the provider has a party id.")
    max_concurrent: int | None
    note: str | None
