"""The versions module, which tells a peer where our interfaces are."""

from collections.abc import Sequence

from csms.roaming.ocpi.objects.versions import ModuleEndpoint, OfferedVersion, VersionDetails
from csms.roaming.ocpi.transport.envelope import VERSION
from csms.roaming.ocpi.transport.server import Handler, Interface, OcpiCall, interface_url
from csms.services import Services


def version_handlers(services: Services, interfaces: Sequence[Interface]) -> dict[str, Handler]:
    """Return the handlers of the list of versions and of the details, by path."""

    async def versions(_: OcpiCall) -> object:
        return [OfferedVersion(version=VERSION, url=f"{services.addresses.public_url}ocpi/{VERSION}").as_json()]

    async def details(_: OcpiCall) -> VersionDetails:
        sides = dict.fromkeys((each.module, each.role) for each in interfaces)
        endpoints = [  # with a final slash, since some peers add none before an object's id
            ModuleEndpoint(identifier=module, role=role, url=interface_url(services, module, role) + "/")
            for module, role in sides
        ]
        return VersionDetails(version=VERSION, endpoints=endpoints)

    return {"/ocpi/versions": versions, f"/ocpi/{VERSION}": details}
