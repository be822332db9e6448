"""For which owner an operation runs: the caller's own, the one that the staff name, or the one that names imply."""

from collections.abc import Awaitable, Callable

from csms.common.errors import Conflict, Forbidden, NotFound
from csms.db.isolation.tables import PROVIDER
from csms.db.pool import Db
from csms.operations.declare import Input, Operation
from csms.operations.principal import Principal

OWNER_NAME_SQL = "coalesce(o.name, (select provider_id from installation))"

# Things whose names are unique only for each owner, by their noun, which is also the name of a field for one.
_PER_OWNER = {
    "driver": "select owner_id from drivers where lower(name) = lower($1) and kind = 'driver'",
    "group": "select owner_id from driver_groups where lower(name) = lower($1)",
    "tariff": "select owner_id from tariffs where lower(name) = lower($1)",
    "webhook": "select owner_id from webhooks where lower(name) = lower($1)",
    "key": "select owner_id from api_keys where lower(name) = lower($1) and revoked_at is null",
}
_PLACES = {
    "site": "select owner_id from sites where lower(name) = lower($1)",
    "charger": """select s.owner_id from chargers c join circuits k on k.id = c.circuit_id
                  join sites s on s.id = k.site_id where lower(c.ocpp_id) = lower($1)""",
}
_FIELDS = {"driver": "driver", "group": "group", "tariff": "tariff", "site": "site", "charger": "charger"}
_ADDING = {f"{noun} add" for noun in (*_PER_OWNER, "site", "user")} | {"driver import", "site import"}


async def find_owner(db: Db, name: str) -> int:
    """Return the id of the owner with this name, or raise `NotFound`. The provider's id names the provider."""
    owner_id: int | None = await db.fetchval(f"select id from owners o where lower({OWNER_NAME_SQL}) = lower($1)", name)
    if owner_id is None:
        raise NotFound("no-such-owner", name=name, field="owner")
    return owner_id


async def sole_owner(db: Db, has_work: Callable[[int], Awaitable[object]]) -> int:
    """Return the provider for work that is done for one owner at a time. Refuse if another's would be passed over."""
    owners = await db.fetch(f"select id, {OWNER_NAME_SQL} from owners o order by id")
    if len(owners) > 1 and (names := {key: name for key, name in owners if await has_work(key)}).keys() - {PROVIDER}:
        raise Conflict("one-owner-at-a-time", owners=[*names.values()])
    return PROVIDER


async def choose_owner(db: Db, caller: Principal, operation: Operation, given: Input, named: str | None) -> int | None:
    """Return the owner to whose rows an operation is kept, or None if it has every owner's."""
    if caller.owner_id is not None:
        is_own = "select lower(name) = lower($2) from owners where id = $1"
        if named and not await db.fetchval(is_own, caller.owner_id, named):
            raise Forbidden("not-the-owners", field="owner")
        return caller.owner_id
    if named:
        return await find_owner(db, named)
    if caller.kind == "driver":
        return None
    if caller.chosen_owner_id is not None and operation.takes_owner:
        return caller.chosen_owner_id
    names = _names(operation, given)
    if operation.command not in _ADDING and not any(noun in _PER_OWNER for noun, _ in names):
        return None
    if not await db.fetchval(f"select exists (select from owners where id <> {PROVIDER})"):
        return None
    if operation.command in _ADDING:
        return PROVIDER
    return await _implied_owner(db, operation, names)


def _names(operation: Operation, given: Input) -> list[tuple[str, str]]:
    """Return the nouns and names of the things that an input names, with its subject first."""
    noun, values = operation.command.split()[0], dict(given)
    fields = dict(_FIELDS)
    if operation.command not in _ADDING and noun in _PER_OWNER | _PLACES:
        fields = {"id" if noun == "charger" else "name": noun} | fields
    if operation.command.startswith("driver "):
        del fields["group"]  # those are the driver's owner's, and are added if need be
    lists = {field: value if isinstance(value := values.get(field), list) else [value] for field in fields}
    return [(fields[field], name) for field, names in lists.items() for name in names if name and isinstance(name, str)]


async def _implied_owner(db: Db, operation: Operation, names: list[tuple[str, str]]) -> int | None:
    """Return the one owner that has all these things, if any of their names could mean several."""
    found = [
        (noun, name, {key for (key,) in await db.fetch((_PER_OWNER | _PLACES)[noun], name)}) for noun, name in names
    ]
    found = [each for each in found if each[2]]  # the operation says what does not exist
    # Any owner can be given a tariff of the provider's.
    binding = [owners for noun, _, owners in found if noun != "tariff" or PROVIDER not in owners]
    shared: set[int] = set.intersection(*binding) if binding else found[0][2] if found else set()
    if ambiguous := [name for _, name, owners in found if len(owners) > 1]:
        if len(shared) != 1:
            raise Conflict("say-which-owner", name=ambiguous[0])
        return shared.pop()
    if found and not shared and operation.changes_state and any(noun in ("group", "tariff") for noun, *_ in found):
        raise Conflict("of-different-owners", names=[name for _, name, _ in found])
    noun, verb = operation.command.partition(" ")[::2]
    # A new name must be told from other owners' too.
    return shared.pop() if noun in _PER_OWNER and verb == "set" and len(shared) == 1 else None
