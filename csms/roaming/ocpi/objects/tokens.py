"""The objects of the Tokens module, and how a Session or a CDR names a token."""

from typing import Annotated, Literal, get_args

from pydantic import BeforeValidator, ValidationError, ValidatorFunctionWrapHandler, WrapValidator

from csms.roaming.ocpi.objects.types import (
    CiString36,
    CountryCode,
    OcpiDisplayText,
    OcpiObject,
    OwnedObject,
    Party,
    PartyId,
    String,
)

TokenType = Literal["AD_HOC_USER", "APP_USER", "OTHER", "RFID"]
WhitelistType = Literal["ALWAYS", "ALLOWED", "ALLOWED_OFFLINE", "NEVER"]
AllowedType = Literal["ALLOWED", "BLOCKED", "EXPIRED", "NO_CREDIT", "NOT_ALLOWED"]
AuthMethod = Literal["AUTH_REQUEST", "COMMAND", "WHITELIST"]

CARD_TYPES = ("RFID", "OTHER")  # a charger may be shown these. The others come only in commands

_OptionalId = Annotated[CiString36 | None, BeforeValidator(lambda given: given or None)]


def _known_or_refused(allowed: object) -> object:
    return allowed if allowed in get_args(AllowedType) else "NOT_ALLOWED"


def _unless_invalid(given: object, validate: ValidatorFunctionWrapHandler) -> object:
    try:
        return validate(given)
    except ValidationError:
        return None


class CdrToken(OcpiObject):
    """The token of a Session or a CDR."""

    country_code: CountryCode
    party_id: PartyId
    uid: CiString36
    type: TokenType
    contract_id: CiString36

    @property
    def party(self) -> Party:
        """The driver's provider."""
        return Party(self.country_code, self.party_id)


class EnergyContract(OcpiObject):
    """A driver's own supplier of energy."""

    supplier_name: String
    contract_id: String | None = None


class OcpiToken(OwnedObject):
    """A card, or the id of an app's user. Its `uid` and its `type` together name it."""

    uid: CiString36
    type: TokenType
    contract_id: CiString36
    visual_number: String | None = None
    issuer: String
    group_id: _OptionalId = None
    valid: bool
    whitelist: WhitelistType
    language: String | None = None
    default_profile_type: String | None = None
    energy_contract: EnergyContract | None = None

    def for_cdr(self) -> CdrToken:
        """Return it as a Session or a CDR names it."""
        return CdrToken(**{name: getattr(self, name) for name in CdrToken.model_fields})


class LocationReferences(OcpiObject):
    """Where a token is shown."""

    location_id: CiString36
    evse_uids: list[CiString36] | None = None


class AuthorizationInfo(OcpiObject):
    """The answer to a real-time authorization."""

    allowed: Annotated[AllowedType, BeforeValidator(_known_or_refused)]
    token: Annotated[OcpiToken | None, WrapValidator(_unless_invalid)] = None  # some homes leave it out
    location: LocationReferences | None = None
    authorization_reference: _OptionalId = None
    info: Annotated[OcpiDisplayText | None, WrapValidator(_unless_invalid)] = None
