"""The objects of the versions module."""

from pydantic import ConfigDict

from csms.roaming.ocpi.objects.types import OcpiObject, String


class OfferedVersion(OcpiObject):
    """A version of OCPI, and where its details are."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    version: String
    url: String


class ModuleEndpoint(OcpiObject):
    """Where one side of a module is served."""

    identifier: String
    role: String = "SENDER"  # it has no meaning for the credentials, and some leave it out there
    url: String


class VersionDetails(OcpiObject):
    """The endpoints of one version."""

    version: String
    endpoints: list[ModuleEndpoint]
