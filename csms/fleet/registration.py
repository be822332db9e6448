"""Registering chargers, one or thousands at a time."""

import asyncio
import secrets
from collections.abc import Sequence
from typing import Annotated
from urllib.parse import quote

from pydantic import AfterValidator, Field, SecretStr

from csms.errors import Conflict, Failure, Invalid
from csms.fleet.lookup import Place, find_place
from csms.fleet.presence import MOST_EVSES
from csms.fleet.signals import SITE_CHANGED
from csms.hashing import STRONG_LENGTH
from csms.operations.context import Context
from csms.operations.declare import Input, Output
from csms.operations.fields import DecimalComma, Name
from csms.operations.sheet import ItemRefused

_MOST_SHORT_PASSWORDS = 1000  # each takes a slow hash


def _fits_basic_auth(ocpp_id: str) -> str:
    if len(ocpp_id) > 48 or ":" in ocpp_id:
        raise ValueError("a charger's id has at most 48 characters and no colon")
    return ocpp_id


Password = Annotated[SecretStr, Field(min_length=1, max_length=128)]
Rating = Annotated[float, Field(ge=6, le=2000), DecimalComma]


class NewCharger(Input):
    id: Annotated[Name, AfterValidator(_fits_basic_auth)] = Field(description="The id that the charger connects with.")
    site: Name | None = Field(None, description="Its site. Without one it is neither managed nor priced.")
    circuit: Name | None = Field(None, description="Its circuit, if not the site's supply itself.")
    password: Password | None = Field(None, description="Its password; by default one is generated.")
    no_password: bool = Field(False, description="Let whoever knows the id connect. Only for a closed network.")
    max_amps: Rating = Field(32, description="The most that one connector can deliver, per phase.")
    connectors: int = Field(1, ge=1, le=MOST_EVSES, description="How many cars it charges at once.")


class Credentials(Output):
    """What to type into a charger."""

    id: str
    url: str
    password: str | None = Field(description="Only where it was generated. It cannot be shown again.")


def charger_url(ctx: Context, ocpp_id: str) -> str:
    return ctx.services.addresses.ocpp_url + quote(ocpp_id, safe="")


def generated_password() -> str:
    return secrets.token_hex(20)  # 40 hex characters fit every version


async def register(ctx: Context, chargers: Sequence[NewCharger]) -> list[Credentials]:
    """Raises `ItemRefused` for the first that cannot be added."""
    places = await _places(ctx, chargers)
    generated = [None if new.password or new.no_password else generated_password() for new in chargers]
    passwords = [
        new.password.get_secret_value() if new.password else made for new, made in zip(chargers, generated, strict=True)
    ]
    hashes = await _hashes(ctx, passwords)
    added = await ctx.db.fetch(
        """with new as (select * from unnest($1::text[], $2::bigint[], $3::bytea[], $4::float8[], $5::int[])
                        as new (ocpp_id, circuit_id, password_hash, max_amps, connectors)),
           added as (insert into chargers (ocpp_id, circuit_id, password_hash)
                     select ocpp_id, circuit_id, password_hash from new on conflict do nothing returning id, ocpp_id),
           outlets as (insert into evses (charger_id, number, max_amps)
                       select id, generate_series(1, connectors), max_amps from added join new using (ocpp_id))
           select ocpp_id from added""",
        [new.id for new in chargers],
        [place.circuit_id if place else None for place in places],
        [hashes[password] if password else None for password in passwords],
        [new.max_amps for new in chargers],
        [new.connectors for new in chargers],
    )
    added_ids = {row["ocpp_id"] for row in added}
    for index, new in enumerate(chargers):
        if new.id not in added_ids:
            raise ItemRefused(index, Conflict(f"there is already a charger {new.id}", field="id"))
    for site_id in {place.site_id for place in places if place}:
        ctx.announce(SITE_CHANGED, site_id)
    return [
        Credentials(id=new.id, url=charger_url(ctx, new.id), password=password)
        for new, password in zip(chargers, generated, strict=True)
    ]


async def _places(ctx: Context, chargers: Sequence[NewCharger]) -> list[Place | None]:
    known: dict[tuple[str | None, str | None], Place | None] = {(None, None): None}
    for index, new in enumerate(chargers):
        try:
            if new.password and new.no_password:
                raise Invalid("cannot go with a password", field="no_password")
            if (new.site, new.circuit) not in known:
                if new.site is None:
                    raise Invalid("is needed to find the circuit", field="site")
                known[new.site, new.circuit] = await find_place(ctx.db, new.site, new.circuit)
        except Failure as failure:
            raise ItemRefused(index, failure) from None
    return [known[new.site, new.circuit] for new in chargers]


async def _hashes(ctx: Context, passwords: list[str | None]) -> dict[str, bytes]:
    distinct = [password for password in dict.fromkeys(passwords) if password]
    short = [password for password in distinct if len(password) < STRONG_LENGTH]
    if len(short) > _MOST_SHORT_PASSWORDS:
        cause = f"one file may hold {_MOST_SHORT_PASSWORDS} different passwords of under {STRONG_LENGTH} characters"
        raise ItemRefused(passwords.index(short[_MOST_SHORT_PASSWORDS]), Invalid(cause, field="password"))
    hasher = ctx.services.hasher
    hashes = dict(zip(short, await asyncio.gather(*map(hasher.hash_password, short)), strict=True))
    return {password: hashes.get(password) or await hasher.hash_password(password) for password in distinct}
