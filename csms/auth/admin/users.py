"""`csms user`: the staff who sign in to the dashboard."""

from datetime import datetime
from typing import Annotated

from pydantic import Field

from csms.auth import one_time_links
from csms.auth.login import revoke_access
from csms.auth.site_limits import ROLE_HELP, SITE_HELP, SITE_NAMES_SQL, SITES_HELP, StaffRole, site_ids
from csms.common.errors import Conflict, Invalid, NotFound
from csms.common.messages import Message
from csms.db.isolation.connections import across_owners
from csms.db.pool import unless_taken
from csms.operations.changes import Changes
from csms.operations.declare import Context, Input, NoInput, Output, Removed, Role, operation
from csms.operations.fields import Email, Name, Names, Unaudited
from csms.operations.owners.labels import OwnerLabel


class OneUser(Input):
    """Names a user."""

    name: Name = Field(description="The name that the user signs in with.")


class UserFields(OneUser):
    """The details of a user that can be set."""

    role: StaffRole | None = Field(None, description=ROLE_HELP)
    site: Names | None = Field(None, description=SITE_HELP)
    email: Annotated[Email | None, Unaudited] = Field(None, description="The user's email address.")
    alerts: bool | None = Field(None, description="Send the alerts of the user's sites to them by email.")


class NewUser(UserFields):
    """A user to add."""

    role: StaffRole = Field(description=ROLE_HELP)


class UserChanges(Changes, UserFields):
    """Changes to a user. What is left out stays as it is."""

    every_site: bool = Field(False, description="Allow every site again, for a user who is limited to some.")


class User(Output):
    """A member of staff who can sign in to the dashboard."""

    name: str
    owner: OwnerLabel = None
    role: StaffRole
    sites: list[str] | None = Field(description=SITES_HELP)
    email: str | None
    alerts: bool
    has_password: bool
    signed_in_at: datetime | None = Field(description="When the user last signed in.")


class UserLink(Output):
    """A link at which a user chooses a password or signs in."""

    name: str
    link: str = Field(description="The link works once, and cannot be shown again.")
    expires_at: datetime


@operation("user add", "POST /users", Role.ADMIN, arguments=["name"], example="caretaker --role operator --site yard")
async def add_user(ctx: Context, new: NewUser) -> UserLink:
    """Add a user of the dashboard. You get a link, at which they choose their password."""
    with unless_taken(Message("user-exists", name=new.name)):
        insert = "insert into users (name, role) values ($1, $2) returning id"
        user_id = await ctx.db.fetchval(insert, new.name, new.role)
    await _update_user(ctx, user_id, new)
    return await _issue_link(ctx, user_id, "password")


@operation("user list", "GET /users", Role.ADMIN)
async def list_users(ctx: Context, _: NoInput) -> list[User]:
    """List the users of the dashboard."""
    return await _users(ctx, None)


@operation("user show", "GET /users/{name}", Role.ADMIN, example="caretaker")
async def show_user(ctx: Context, one: OneUser) -> User:
    """Show a user's role, sites and email address."""
    return (await _users(ctx, await _user_id(ctx, one.name)))[0]


@operation("user set", "PATCH /users/{name}", Role.ADMIN, example="caretaker --email care@example.org --alerts")
async def set_user(ctx: Context, changes: UserChanges) -> User:
    """Change a user. The change applies at once, also if they are signed in."""
    if changes.every_site and changes.site:
        raise Invalid("some-sites-or-every-site", field="every_site")
    if changes.site == [] and not changes.every_site:  # a script's empty variable must not open every site
        raise Invalid("site-list-emptied", field="site")
    changes.site = changes.site or None
    await _move_user(ctx, changes)
    user_id = await _user_id(ctx, changes.name)
    if changes.role not in (None, "admin") or changes.site is not None:
        _refuse_own_user(ctx, user_id)
    if changes.every_site:
        await ctx.db.execute("update users set site_ids = null where id = $1", user_id)
    return await _update_user(ctx, user_id, changes)


@operation("user reset", "POST /users/{name}/reset", Role.ADMIN, example="caretaker")
async def reset_user(ctx: Context, one: OneUser) -> UserLink:
    """Remove a user's password and sign them out. You get a link, at which they choose a new one."""
    user_id = await _user_id(ctx, one.name)
    await revoke_access(ctx.db, user_id)
    return await _issue_link(ctx, user_id, "password")


@operation("user link", "POST /users/{name}/link", Role.ADMIN, example="admin")
async def link_user(ctx: Context, one: OneUser) -> UserLink:
    """Show a link that opens the dashboard as a user, with no password."""
    return await _issue_link(ctx, await _user_id(ctx, one.name), "sign-in")


@operation("user remove", "DELETE /users/{name}", Role.ADMIN, example="caretaker")
async def remove_user(ctx: Context, one: OneUser) -> Removed:
    """Remove a user and sign them out. The audit log keeps their name."""
    user_id = await _user_id(ctx, one.name)
    _refuse_own_user(ctx, user_id)
    await revoke_access(ctx.db, user_id)
    remove = "update users set removed_at = $2, email = null, wants_alerts = false where id = $1"
    await ctx.db.execute(remove, user_id, ctx.now)
    return Removed(removed=one.name)


async def _move_user(ctx: Context, changes: UserChanges) -> None:
    """Give a user to the owner that the staff have named. One who was limited to some sites needs new ones."""
    if not ctx.names_owner:
        return
    move = """update users set owner_id = $2 where lower(name) = lower($1) and removed_at is null and owner_id <> $2
              returning id, site_ids"""
    async with across_owners(ctx.db) as db:
        moved = await db.fetchrow(move, changes.name, ctx.owner_id)
    if moved:
        _refuse_own_user(ctx, moved["id"])
        if moved["site_ids"] is not None and not (changes.site or changes.every_site):
            raise Invalid("site-list-emptied", field="site")


def _refuse_own_user(ctx: Context, user_id: int) -> None:
    """Keep users from taking away their own rights, so that the last administrator is not lost by mistake."""
    if (ctx.principal.kind, ctx.principal.id) == ("user", user_id):
        raise Conflict("own-rights-not-removable")


async def _user_id(ctx: Context, name: str) -> int:
    query = "select id from users where lower(name) = lower($1) and removed_at is null"
    user_id: int | None = await ctx.db.fetchval(query, name)
    if user_id is None:
        raise NotFound("no-such-user", name=name)
    return user_id


async def _update_user(ctx: Context, user_id: int, fields: UserFields) -> User:
    update = """update users set role = coalesce($2, role), site_ids = coalesce($3, site_ids),
                                 email = nullif(coalesce($4, email), ''),
                                 wants_alerts = coalesce($5, wants_alerts and $4 is distinct from '')
                where id = $1"""
    await ctx.db.execute(update, user_id, fields.role, await site_ids(ctx.db, fields.site), fields.email, fields.alerts)
    (user,) = await _users(ctx, user_id)
    if user.alerts and not user.email:
        raise Invalid("email-needed-for-alerts", field="email")
    return user


async def _issue_link(ctx: Context, user_id: int, purpose: one_time_links.Purpose) -> UserLink:
    link = await one_time_links.issue(ctx.services, ctx.db, user_id, purpose)
    return UserLink(name=(await _users(ctx, user_id))[0].name, link=link.url, expires_at=link.expires_at)


async def _users(ctx: Context, only: int | None) -> list[User]:
    query = f"""select name, role, {SITE_NAMES_SQL} as sites, email, wants_alerts as alerts, signed_in_at,
                       password_hash is not null as has_password, owner_label(owner_id) as owner
                from users where removed_at is null and id = coalesce($1, id) order by lower(name)"""
    return [User(**row) for row in await ctx.db.fetch(query, only)]
