"""An admin operation is declared once. The API route, its OpenAPI entry and the CLI command all come from that."""

import importlib
import inspect
import re
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar, get_origin, get_type_hints

from pydantic import TypeAdapter

from csms.operations.context import Context as Context
from csms.operations.models import Input as Input
from csms.operations.models import Output as Output
from csms.operations.owners.access import HANDING_OVER, NewOwner, OwnerChoice, is_open_to_owners
from csms.operations.pagination import Paging
from csms.operations.principal import Principal
from csms.operations.principal import Role as Role
from csms.operations.scope import SHARED, Scope, SiteScoped

In = TypeVar("In", bound=Input)
Out = TypeVar("Out")


class NoInput(Input):
    """An input with no fields."""


class Removed(Output):
    """Names what was removed."""

    removed: str


class Download(NamedTuple):
    """A result that is sent as a file, not as JSON."""

    name: str
    size: int
    read: Callable[[int, int], AsyncIterator[bytes]]  # from one byte up to another

    @classmethod
    def of(cls, name: str, content: bytes) -> "Download":
        """Make a download of bytes that are in memory."""

        async def read(start: int, end: int) -> AsyncIterator[bytes]:
            yield content[start:end]

        return cls(name, len(content), read)


Identify = Callable[[], Awaitable[Principal | None]]


class StreamBatch(NamedTuple):
    """The next items of a stream."""

    items: Sequence[tuple[int, Output]]  # each with its id
    reached: int  # where to resume


class LiveStream(NamedTuple):
    """A result that is a stream of batches. It ends when its listener can no longer be identified.

    An empty batch comes when nothing has happened.
    """

    follow: Callable[[Identify], AsyncGenerator[StreamBatch]]


Function = Callable[[Context, Any], Awaitable[Any]]


@dataclass(frozen=True)
class Operation:
    """An admin operation: its command, its route, who may run it, and its function."""

    command: str
    method: str
    path: str
    role: Role
    example: str
    arguments: tuple[str, ...]
    columns: tuple[str, ...]
    calls_external: bool
    scope: Scope | None
    function: Function
    or_role: Role | None = None

    @property
    def changes_state(self) -> bool:
        """Whether it may change something, and so is audited."""
        return self.method != "GET"

    @property
    def has_body(self) -> bool:
        """Whether its fields come as JSON in the request's body."""
        return self.method in ("POST", "PATCH")

    @property
    def takes_stream(self) -> bool:
        """Whether its body is a file's bytes, with its fields in the query."""
        return self.method == "PUT"

    @property
    def gives_stream(self) -> bool:
        """Whether it returns a file."""
        return self.returns is Download

    @property
    def is_live(self) -> bool:
        """Whether it returns a stream of events."""
        return self.returns is LiveStream

    @property
    def gives_list(self) -> bool:
        """Whether it returns a list."""
        return get_origin(self.returns) is list

    @property
    def description(self) -> str:
        """Its help, which is the function's docstring."""
        return inspect.getdoc(self.function) or ""

    @property
    def path_fields(self) -> list[str]:
        """The input fields that are part of its route."""
        return re.findall(r"\{(\w+)\}", self.path)

    @property
    def is_open_to_owners(self) -> bool:
        """Whether an owner's users and keys may run it, on what is theirs."""
        return is_open_to_owners(self.command)

    @cached_property
    def takes_owner(self) -> bool:
        """Whether the staff can choose an owner for it. There is no need where a site or a charger says whose."""
        says_whose = self.scope is SHARED or (isinstance(self.scope, SiteScoped) and self.command not in HANDING_OVER)
        return self.is_open_to_owners and not says_whose and "owner" not in self.own_input.model_fields

    @cached_property
    def input(self) -> type[Input]:
        """The model of all that a caller can give. The executor takes `owner` for itself."""
        own, choice = self.own_input, NewOwner if self.command in HANDING_OVER else OwnerChoice
        names = {"__module__": own.__module__, "__doc__": own.__doc__}
        return type(own.__name__, (choice, own), names) if self.takes_owner else own

    @cached_property
    def own_input(self) -> type[Input]:
        """The function's input. A list with no `limit` of its own gains `Paging`, and is paged in memory."""
        declared: type[Input] = list(get_type_hints(self.function).values())[1]
        if self.gives_list and not self.changes_state and "limit" not in declared.model_fields:
            return type(declared.__name__, (Paging, declared), {"__module__": declared.__module__})
        return declared

    @cached_property
    def returns(self) -> Any:
        """The type of its result."""
        return get_type_hints(self.function)["return"]

    @cached_property
    def output(self) -> TypeAdapter[Any]:
        """The adapter that serializes its result."""
        return TypeAdapter(self.returns)


class TypedOperation(Operation, Generic[In, Out]):
    """An operation whose function keeps its types, so that a direct call of it is checked."""

    function: Callable[[Context, In], Awaitable[Out]]


def operation(
    command: str,
    route: str,
    role: Role,
    *,
    example: str = "",
    arguments: Sequence[str] = (),
    columns: Sequence[str] = (),
    calls_external: bool = False,
    scope: Scope | None = None,
    or_role: Role | None = None,
) -> Callable[[Callable[[Context, In], Awaitable[Out]]], TypedOperation[In, Out]]:
    """Declare `async def function(ctx: Context, input: SomeInput) -> SomeOutput`. Its docstring is the help.

    `example` is what follows the command's words. The fields in the route and in `arguments` are positional on the
    command line, and the others are flags. `columns` are the fields that a list shows to people.
    The function runs in one transaction with its audit entry, unless it `calls_external` to a charger or a peer:
    no connection is held during such a call, so the attempt is audited first.
    Without a `scope`, it is closed to users and keys that are limited to some sites.
    With `or_role`, that role may run it too, and the function checks which fields each of the two may give.
    """
    method, path = route.split()
    return lambda function: TypedOperation(
        command, method, path, role, example, tuple(arguments), tuple(columns), calls_external, scope, function, or_role
    )


def declared_in(modules: Iterable[str]) -> list[Operation]:
    """Import the named modules, and return the operations in them."""
    values = [value for name in modules for value in vars(importlib.import_module(name)).values()]
    return [*dict.fromkeys(value for value in values if isinstance(value, Operation))]
