"""What a module serves: each handler gets an `OcpiCall` from a known link, and returns data or refuses."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlencode

import orjson
from aiohttp import web
from pydantic import Field

from csms.common.errors import CodedError
from csms.common.messages import Message
from csms.common.values import load_object
from csms.roaming.ocpi.objects.types import DateTime, InterfaceRole, OcpiObject, Party
from csms.roaming.ocpi.transport import envelope
from csms.roaming.ocpi.transport.envelope import VERSION, Status
from csms.roaming.ocpi.transport.links import Link
from csms.services import Services

_T = TypeVar("_T", bound=OcpiObject)

MAX_PAGE = 1000  # objects in one answer


class OcpiError(CodedError):
    """A request is refused. OCPI wants HTTP 200 for that, unless the JSON, the token or the path is at fault."""

    def __init__(self, status: Status, code: str | Message, /, *, http: int = HTTPStatus.OK, **values: Any) -> None:
        super().__init__(code, **values)
        self.status, self.http = status, http


def not_found(status: Status = Status.CLIENT_ERROR) -> OcpiError:
    """Return the refusal for an object that does not exist, or is not the caller's."""
    return OcpiError(status, "ocpi-no-such-object", http=HTTPStatus.NOT_FOUND)


def unauthorized() -> OcpiError:
    """Return the refusal for a credentials token that is unknown, or does not open this module."""
    return OcpiError(Status.CLIENT_ERROR, "ocpi-unknown-token", http=HTTPStatus.UNAUTHORIZED)


class Reply(NamedTuple):
    """A handler's answer, where the data alone is not enough."""

    data: Any = None  # JSON, or an `OcpiObject`
    http: int = HTTPStatus.OK
    headers: Mapping[str, str] | None = None
    status: Status = Status.SUCCESS
    message: Message | None = None


class ListRange(OcpiObject):
    """The part of a list that a peer asks for. `date_from` is inclusive, and `date_to` is not."""

    date_from: DateTime | None = None
    date_to: DateTime | None = None
    offset: int = Field(0, ge=0, lt=2**31)
    limit: int = Field(MAX_PAGE, ge=0)


@dataclass(frozen=True)
class OcpiCall:
    """A request from a peer whose token we know."""

    link: Link
    request: web.Request
    url: str  # of its interface
    sender: Party | None  # by the routing headers. None: the link as a whole, as when a hub speaks for itself
    correlation_id: str  # for the calls that it causes, too
    token: str = field(default="", repr=False)  # the credentials token that it came with
    is_invited: bool = False  # that is a token A

    async def json(self) -> dict[str, Any]:
        """Return the body, which must be a JSON object."""
        try:
            load_object(content := await self.request.read())
            return dict(orjson.loads(content))  # it reads an integer that is too long to be stored as a float
        except ValueError as error:
            raise OcpiError(Status.CLIENT_ERROR, Message.of(error), http=HTTPStatus.BAD_REQUEST) from None

    async def body(self, model: type[_T]) -> _T:
        """Return the body as one of OCPI's objects."""
        return parse(model, await self.json())

    def param(self, name: str) -> str:
        """Return a part of the path."""
        if not (value := self.request.match_info[name]).isprintable() or len(value) > 255:
            raise not_found()
        return value

    def is_from(self, party: Party) -> bool:
        """Say whether the caller may read and write a party's objects."""
        return self.link.is_from(self.sender, party)

    def party(self) -> Party:
        """Return the party in the path, which must be the caller's own."""
        if not self.is_from(party := Party(self.param("country_code").upper(), self.param("party_id").upper())):
            raise OcpiError(Status.CLIENT_ERROR, "ocpi-not-your-party", http=HTTPStatus.NOT_FOUND, party=str(party))
        return party

    def page(self) -> ListRange:
        """Return the paging parameters, with the limit brought down to ours."""
        given = {name: value for name, value in self.request.query.items() if value}
        for name, no_bound in (("date_from", "0001-"), ("date_to", "9999-")):  # as some peers say "everything"
            if given.get(name, "").startswith(no_bound):
                del given[name]
        page = parse(ListRange, given)
        return page.changed(limit=min(page.limit, MAX_PAGE))

    def paged(self, objects: Sequence[Any], total: int) -> Reply:
        """Return one page of a list."""
        page = self.page()
        headers = {"X-Total-Count": str(total), "X-Limit": str(page.limit)}
        if objects and (offset := page.offset + len(objects)) < total:
            query = urlencode(page.changed(offset=offset).as_json())
            headers["Link"] = f'<{self.url}?{query}>; rel="next"'
        return Reply(objects, headers=headers)


Handler = Callable[[OcpiCall], Awaitable[Any]]  # it returns a `Reply`, or only its data


class Route(NamedTuple):
    """A method and a path below an interface's URL, such as `/{country_code}/{party_id}/{id}`."""

    method: str
    path: str
    handler: Handler


class Interface(NamedTuple):
    """Our side of a module, as the version details list it."""

    module: str
    role: InterfaceRole
    routes: Sequence[Route]


def parse(model: type[_T], data: object) -> _T:
    """Return a peer's JSON as an object, or refuse the request."""
    try:
        return model.model_validate(data)
    except ValueError as error:
        raise OcpiError(Status.INVALID_PARAMETERS, envelope.fault_in(error)) from None


def interface_url(services: Services, module: str, role: InterfaceRole) -> str:
    """Return the URL at which peers reach one of our interfaces. It has no final slash."""
    return services.addresses.public_url + interface_path(module, role)


def interface_path(module: str, role: InterfaceRole) -> str:
    """Return the path of one of our interfaces, with no slash at either end."""
    return f"ocpi/{VERSION}/{module}" if module == "credentials" else f"ocpi/{VERSION}/{role.lower()}/{module}"
