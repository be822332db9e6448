"""Reading a peer's versions and endpoints."""

from dataclasses import replace
from http import HTTPStatus

from csms.common.messages import Message
from csms.common.text import printable
from csms.roaming.ocpi.objects.versions import OfferedVersion, VersionDetails
from csms.roaming.ocpi.transport.client import Answer, CallFailed, OcpiClient
from csms.roaming.ocpi.transport.envelope import VERSION, Status
from csms.roaming.ocpi.transport.links import Link

CREDENTIALS = "credentials SENDER"  # its key in `Link.endpoints`, whichever role the peer gives it

_MODULES = ("cdrs", "commands", "credentials", "hubclientinfo", "locations", "sessions", "tariffs", "tokens")
_MAX_VERSIONS = 20


class Incompatible(CallFailed):
    """A peer answers, but lacks what a link needs. `ocpi_status` is what we tell it."""


async def discover(client: OcpiClient, link: Link, correlation_id: str | None = None) -> Link:
    """Return the link with the endpoints that the peer has now, and the form of token that it takes."""

    async def get(url: str, *, plain: bool) -> Answer:
        return await client.call(
            replace(link, plain_token=plain), "GET", url, routed=False, correlation_id=correlation_id
        )

    name = link.peer.provider_id
    try:
        listed = await get(link.peer.url, plain=link.plain_token)
    except CallFailed as error:
        if error.status is None or error.is_about_token or error.status == HTTPStatus.NOT_FOUND:
            raise
        try:  # not every peer says 401 to a token in the wrong form
            listed = await get(link.peer.url, plain=not link.plain_token)
        except CallFailed:
            raise error from None
    if not isinstance(listed.data, list):
        raise CallFailed(Message("ocpi-not-a-versions-url", url=listed.url))
    offered = [listed._replace(data=each).read(OfferedVersion) for each in listed.data[:_MAX_VERSIONS]]
    urls = {printable(each.version)[:10]: each.url for each in offered}
    if VERSION not in urls:
        reason = Message("ocpi-version-lacking", peer=name, version=VERSION, versions=[*urls] or "-")
        raise Incompatible(reason, ocpi_status=Status.UNSUPPORTED_VERSION)
    answer = await get(urls[VERSION], plain=listed.plain_token)
    endpoints = {
        CREDENTIALS if module == "credentials" else f"{module} {role}": each.url
        for each in answer.read(VersionDetails).endpoints
        if (module := each.identifier.lower()) in _MODULES
        and ((role := each.role.upper()) in ("SENDER", "RECEIVER") or module == "credentials")
    }
    if CREDENTIALS not in endpoints:
        reason = Message("ocpi-credentials-lacking", peer=name)
        raise Incompatible(reason, ocpi_status=Status.NO_MATCHING_ENDPOINTS)
    return replace(link, endpoints=endpoints, plain_token=answer.plain_token)
