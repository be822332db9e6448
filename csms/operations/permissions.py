"""Checking that a caller may run an operation. The pages and the API both come through here."""

from csms.common.errors import Forbidden
from csms.common.messages import Message
from csms.db.pool import Db
from csms.operations.declare import Input, Operation
from csms.operations.principal import Principal, Role
from csms.operations.scope import Scope, SiteScoped

_CALLERS = {"user": Message("this-user"), "key": Message("this-key"), "driver": Message("this-driver")}


def may_try(principal: Principal, operation: Operation) -> bool:
    """Return whether the caller may run an operation with some input."""
    return _operation_refusal(principal, operation) is None


def require_permission(principal: Principal, operation: Operation) -> None:
    """Refuse a caller who may not run an operation with any input."""
    if reason := _operation_refusal(principal, operation):
        raise Forbidden("operation-forbidden", name=operation.command, reason=reason)


async def require_own_sites(db: Db, principal: Principal, operation: Operation, given: Input) -> None:
    """Refuse an input that names something outside the caller's sites.

    What does not exist is refused in the same words, so that nothing is learnt about other sites.
    """
    if principal.owner_id is not None and principal.site_ids is None and operation.scope and operation.changes_state:
        # An owner also sees its drivers' charging sessions at other sites, but has no say there.
        principal = principal._replace(site_ids=await db.fetchval("select array(select id from sites)"))
    if principal.site_ids is None:
        return
    assert operation.scope
    caller, resources = _CALLERS[principal.kind], operation.scope.resources
    for field in operation.scope.closed:
        if getattr(given, field):
            reason = Message("concerns-every-site", caller=caller)
            raise Forbidden("operation-forbidden", name=field, reason=reason, field=field)
    named: list[tuple[str, object]] = []
    for field in resources:
        if (value := getattr(given, field)) is not None:
            named += [(field, each) for each in (value if isinstance(value, list) else [value])]
    if isinstance(operation.scope, SiteScoped) and not named:
        raise Forbidden("own-site-must-be-named", caller=caller, field=[*resources][-1])
    for field, value in named:
        if not principal.may(operation.role, await db.fetchval(resources[field].site_sql, value)):
            raise Forbidden(resources[field].refusal_code, caller=caller, name=value, field=field)


def require_pricing_role(principal: Principal, field: str) -> None:
    """Refuse a change to what drivers pay from whoever may not change tariffs, whichever command makes it."""
    if reason := _refusal(principal, Role.FINANCE, None):
        raise Forbidden("price-change-forbidden", reason=reason, field=field)


def require_role_for(principal: Principal, role: Role, field: str) -> None:
    """Refuse a field that only one role may change."""
    if reason := _refusal(principal, role, None):
        raise Forbidden("operation-forbidden", name=field, reason=reason, field=field)


def _operation_refusal(principal: Principal, operation: Operation) -> Message | None:
    if principal.owner_id is not None and not operation.is_open_to_owners:
        return Message("for-staff-only")
    return _refusal(
        principal, principal.role if principal.role is operation.or_role else operation.role, operation.scope
    )


def _refusal(principal: Principal, role: Role, scope: Scope | None) -> Message | None:
    if not principal.has_role(role):
        return Message("role-needed", needed=role, caller=_CALLERS[principal.kind], role=principal.role)
    if principal.site_ids is not None and scope is None:
        return Message("concerns-every-site", caller=_CALLERS[principal.kind])
    return None
