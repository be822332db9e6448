"""The one rule of access, applied to an operation. Pages and the API both come through here."""

from csms.common.errors import Forbidden
from csms.db.pool import Db
from csms.operations.declare import Input, Operation
from csms.operations.principal import Principal, Role
from csms.operations.scope import Scope, SiteScoped


def may_try(principal: Principal, operation: Operation) -> bool:
    """Whether some input would be allowed."""
    return _objection(principal, operation.role, operation.scope) is None


def require_permission(principal: Principal, operation: Operation) -> None:
    if objection := _objection(principal, operation.role, operation.scope):
        raise Forbidden(f"{operation.command} {objection}")


async def require_own_sites(db: Db, principal: Principal, operation: Operation, given: Input) -> None:
    """What does not exist is refused in the same words, so that nothing is learnt about other sites."""
    if principal.site_ids is None:
        return
    assert operation.scope
    for field in operation.scope.closed:
        if getattr(given, field):
            raise Forbidden(f"{field} concerns every site, and this {principal.kind} is limited to some", field=field)
    subjects = operation.scope.subjects
    values = {field: value for field in subjects if (value := getattr(given, field)) is not None}
    named = [
        (field, each) for field, value in values.items() for each in (value if isinstance(value, list) else [value])
    ]
    if isinstance(operation.scope, SiteScoped) and not named:
        raise Forbidden(f"this {principal.kind} is limited to some sites, so name one of them", field=[*subjects][-1])
    for field, value in named:
        if not principal.may(operation.role, await db.fetchval(subjects[field].site_sql, value)):
            raise Forbidden(f"this {principal.kind}'s sites have no {subjects[field].noun} {value}", field=field)


def require_right_to_price(principal: Principal, field: str) -> None:
    """Refuse a change to what drivers pay from whoever may not change tariffs, whichever command makes it."""
    if objection := _objection(principal, Role.FINANCE, None):
        raise Forbidden(f"changes what drivers pay, which {objection}", field=field)


def _objection(principal: Principal, role: Role, scope: Scope | None) -> str | None:
    if not principal.has_role(role):
        return f"needs the role {role}, and this {principal.kind} has {principal.role}"
    if principal.site_ids is not None and scope is None:
        return f"concerns every site, and this {principal.kind} is limited to some"
    return None
