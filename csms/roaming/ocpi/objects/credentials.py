"""The objects that say who is on a link: the credentials, and a hub's clients."""

from typing import Annotated

from pydantic import AfterValidator, Field

from csms.roaming.ocpi.objects.types import (
    BusinessDetails,
    CountryCode,
    OcpiObject,
    OwnedObject,
    Party,
    PartyId,
    String,
)

MAX_PARTIES = 5000  # on one link

_Word = Annotated[str, Field(pattern=r"^\w{1,20}$"), AfterValidator(str.upper)]  # also one that 2.2.1 does not have


class CredentialsRole(OcpiObject):
    """One party in one role."""

    role: _Word
    business_details: BusinessDetails | None = None
    party_id: PartyId
    country_code: CountryCode

    @property
    def party(self) -> Party:
        """Who has the role."""
        return Party(self.country_code, self.party_id)


class PlatformAccess(OcpiObject):
    """The token with which to call a platform, and the URL of its versions."""

    token: str = Field(pattern=r"^[!-~]+$", max_length=255, repr=False)
    url: String


class OcpiCredentials(PlatformAccess):
    """The access to a platform, and its parties."""

    roles: list[CredentialsRole] = Field(min_length=1, max_length=MAX_PARTIES)


class ClientInfo(OwnedObject):
    """Whether a party behind a hub is connected in one role."""

    role: _Word
    status: _Word
