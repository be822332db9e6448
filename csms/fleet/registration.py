"""Registering chargers, one or thousands at a time."""

from collections.abc import Sequence
from typing import Annotated
from urllib.parse import quote

from pydantic import AfterValidator, Field, SecretStr, StringConstraints

from csms.common.errors import BadValue, Conflict, Failure, Invalid
from csms.db.isolation.connections import across_owners
from csms.db.isolation.tables import PROVIDER
from csms.db.pool import Db, Row
from csms.db.secrets.hashing import STRONG_LENGTH
from csms.fleet.fields.wiring import ChargerWiring, RatedAmps, RatedKw, wired_phases
from csms.fleet.guarantees import GuaranteeCheck
from csms.fleet.lookup import SiteCircuit, find_place
from csms.fleet.security.credentials import generated_password
from csms.fleet.status import MAX_EVSES
from csms.fleet.topics import SITE_CHANGED
from csms.operations.declare import Context, Input, Output
from csms.operations.fields import Name, Note
from csms.operations.imports.rows import Refusals

_MAX_SHORT_PASSWORDS = 1000  # each takes a slow hash


def _fits_basic_auth(ocpp_id: str) -> str:
    if len(ocpp_id) > 48 or ":" in ocpp_id:
        raise BadValue("bad-charger-id")
    return ocpp_id


ChargerId = Annotated[
    Name, AfterValidator(_fits_basic_auth), Field(json_schema_extra={"maxLength": 48, "pattern": "^[^:]+$"})
]
Password = Annotated[SecretStr, Field(min_length=1, max_length=128)]
_BcryptHash = Annotated[str, StringConstraints(pattern=r"^\$2[aby]\$(0[4-9]|1[0-4])\$[./A-Za-z0-9]{53}$")]
SecurityProfile = Annotated[int, Field(ge=0, le=3)]

SECURITY_PROFILE_HELP = "How it must log in. 0: id only. 1: password. 2: password over TLS. 3: client certificate."


MAX_AMPS_HELP = "The highest current that one connector draws from the supply, in amps per phase."
DC_KW_HELP = "For a DC charger: the highest power that one connector delivers, in kW."
NOTE_HELP = "A note of your own about the charger."


class _WithChargerId(Input):
    id: ChargerId = Field(description="The id that the charger connects with.")


class NewCharger(ChargerWiring, _WithChargerId):
    """A charger to add."""

    site: Name | None = Field(None, description="The charger's site. Without a site, it gets no limit and no price.")
    circuit: Name | None = Field(None, description="The circuit that feeds it. By default, the site's main supply.")
    password: Password | None = Field(None, description="The charger's password. By default, one is generated.")
    no_password: bool = Field(False, description="Let it connect with no password. Use only on a closed network.")
    security_profile: SecurityProfile = Field(1, description=SECURITY_PROFILE_HELP)
    max_amps: RatedAmps = Field(32, description=MAX_AMPS_HELP)
    dc_kw: RatedKw | None = Field(None, description=DC_KW_HELP)
    connectors: int = Field(1, ge=1, le=MAX_EVSES, description="How many cars it can charge at the same time.")
    note: Note | None = Field(None, description=NOTE_HELP)

    @property
    def profile(self) -> int:
        """The security profile that it gets."""
        return 0 if self.no_password else self.security_profile


class ImportedCharger(NewCharger):
    """A charger from a file, which may bring the password hash and the state that another system had for it."""

    password_bcrypt: _BcryptHash | None = None
    retired: bool = False


class Credentials(Output):
    """What to type into a charger."""

    id: str
    url: str
    password: str | None = Field(description="The password, if it was generated. It cannot be shown again.")


def credentials(ctx: Context, ocpp_id: str, security_profile: int, password: str | None = None) -> Credentials:
    """Return what to type into a charger. From security profile 2 on, the URL is that of the TLS port."""
    addresses = ctx.services.addresses
    base = (addresses.ocpp_tls_url if security_profile >= 2 else None) or addresses.ocpp_url
    return Credentials(id=ocpp_id, url=base + quote(ocpp_id, safe=""), password=password)


async def register(ctx: Context, chargers: Sequence[ImportedCharger]) -> tuple[list[Credentials], Refusals]:
    """Add chargers, and return their credentials and the refusals. If there is any, the caller must roll back."""
    refusals: Refusals = {}
    places = await _find_places(ctx, chargers, refusals)
    generated = [
        generated_password() if new.profile in (1, 2) and not (new.password or new.password_bcrypt) else None
        for new in chargers
    ]
    passwords = [
        new.password.get_secret_value() if new.password else made for new, made in zip(chargers, generated, strict=True)
    ]
    hashes = await _hash_passwords(ctx, passwords, refusals)
    async with across_owners(ctx.db) as db:  # a view cannot check a connector whose charger comes in the same statement
        added = await _insert(db, chargers, places, passwords, hashes)
    added_ids = {row["ocpp_id"] for row in added}
    for index, new in enumerate(chargers):
        if new.id not in added_ids:
            refusals[index] = Conflict("charger-exists", id=new.id, field="id")
    for site_id in {place.site_id for place in places if place}:
        ctx.publish_after_commit(SITE_CHANGED, site_id)
    last_guarantees = {place.site_id: n for n, place in enumerate(places) if place and chargers[n].guaranteed_amps}
    for site_id, index in last_guarantees.items():
        try:
            await ctx.part(GuaranteeCheck).require_capacity(ctx.db, site_id, ctx.now)
        except Conflict as conflict:
            refusals.setdefault(index, Conflict(conflict.message, field="guaranteed_amps"))
    shown = [credentials(ctx, new.id, new.profile, made) for new, made in zip(chargers, generated, strict=True)]
    return shown, refusals


async def _insert(
    db: Db,
    chargers: Sequence[ImportedCharger],
    places: list[SiteCircuit | None],
    passwords: list[str | None],
    hashes: dict[str, bytes],
) -> list[Row]:
    """Insert the chargers whose ids are free, with their connectors, and return those ids."""
    return await db.fetch(
        """with new as (select * from unnest($1::text[], $2::bigint[], $3::bytea[], $4::smallint[], $5::text[],
                                             $6::text[], $7::float8[], $8::float8[], $9::int[], $10::float8[],
                                             $11::text[], $12::float8[], $13::text[])
                        as new (ocpp_id, circuit_id, password_hash, profile, state, note, max_amps, dc_kw, connectors,
                                cap_amps, control, guaranteed_amps, wiring)),
           added as (insert into chargers (ocpp_id, circuit_id, password_hash, security_profile, state, note,
                                           shared_cap_amps, control)
                     select ocpp_id, circuit_id, password_hash, profile, state, note, cap_amps, control from new
                     on conflict do nothing returning id, ocpp_id),
           evse as (insert into evses (charger_id, number, max_amps, kind, max_power_w, guaranteed_amps, wired_phases)
                    select id, generate_series(1, connectors), max_amps,
                           case when dc_kw is null then 'ac' else 'dc' end, dc_kw * 1000, guaranteed_amps,
                           wiring::smallint[]
                    from added join new using (ocpp_id))
           select ocpp_id from added""",
        [new.id for new in chargers],
        [place.circuit_id if place else None for place in places],
        [
            hashes[password] if password else new.password_bcrypt and new.password_bcrypt.encode()
            for new, password in zip(chargers, passwords, strict=True)
        ],
        [new.profile for new in chargers],
        ["retired" if new.retired else "commissioning" for new in chargers],
        [new.note for new in chargers],
        [new.max_amps for new in chargers],
        [new.dc_kw for new in chargers],
        [new.connectors for new in chargers],
        [new.shared_cap_amps or None for new in chargers],
        [new.control or "current" for new in chargers],
        [new.guaranteed_amps or 0 for new in chargers],
        [f"{{{','.join(map(str, phases))}}}" if (phases := wired_phases(new.wiring)) else None for new in chargers],
    )


def security_conflict(new: NewCharger) -> Invalid | None:
    """Return the failure if a charger's password and its security profile contradict each other."""
    if new.password and new.profile == 0:
        return Invalid("conflicts-with-password", field="no_password" if new.no_password else "security_profile")
    if new.no_password and new.security_profile > 1:
        return Invalid("conflicts-with-security-profile", field="no_password")
    return None


async def _find_places(ctx: Context, chargers: Sequence[NewCharger], refusals: Refusals) -> list[SiteCircuit | None]:
    """Return each charger's circuit. Add a refusal for each whose circuit, security or ratings are wrong."""
    known: dict[tuple[str | None, str | None], SiteCircuit | Failure | None] = {}
    if ctx.owner_id in (None, PROVIDER):  # a charger at no site is no owner's
        known[None, None] = None
    for site, circuit in {(new.site, new.circuit) for new in chargers} - known.keys():
        try:
            if site is None:
                raise Invalid("circuit-needs-site" if circuit else "owners-charger-needs-site", field="site")
            known[site, circuit] = await find_place(ctx.db, site, circuit)
        except Failure as failure:
            known[site, circuit] = failure
    places = [known[new.site, new.circuit] for new in chargers]
    for index, (new, place) in enumerate(zip(chargers, places, strict=True)):
        if isinstance(place, Failure):
            refusals[index] = place
        elif conflict := security_conflict(new):
            refusals[index] = conflict
        elif (new.guaranteed_amps or 0) > new.max_amps and not new.dc_kw:
            refusals[index] = Invalid("above-charger-rating", amps=new.max_amps, field="guaranteed_amps")
    return [None if isinstance(place, Failure) else place for place in places]


async def _hash_passwords(ctx: Context, passwords: list[str | None], refusals: Refusals) -> dict[str, bytes]:
    """Return the hash of each distinct password."""
    distinct = [password for password in dict.fromkeys(passwords) if password]
    short = [password for password in distinct if len(password) < STRONG_LENGTH]
    if len(short) > _MAX_SHORT_PASSWORDS:
        refusal = Invalid("too-many-short-passwords", max=_MAX_SHORT_PASSWORDS, length=STRONG_LENGTH, field="password")
        refusals[passwords.index(short[_MAX_SHORT_PASSWORDS])] = refusal
    if refusals:
        return dict.fromkeys(distinct, b"")  # it will all be undone, so the slow part is spared
    return await ctx.services.hasher.hash_passwords(distinct)
