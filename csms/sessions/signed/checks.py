"""Applies `verification.py` to a charging session that has ended, and stores what it finds."""

import asyncio
from decimal import Decimal
from typing import NamedTuple

from csms.db.pool import Connection, Row
from csms.sessions.flags import OF_SIGNATURES, Flag
from csms.sessions.signed.meter_keys import MeterPlace, keys_since, note_key
from csms.sessions.signed.verification import MeterIdentity, SignatureStatus, SignatureVerdict, verify

# Over the EVSEs `e`: whether the meter of the charging session `s` had been signing before that began.
MUST_SIGN_SQL = "bool_or(e.id = s.evse_id and e.signs_since <= s.received_at)"

_FLAGS = {
    SignatureStatus.INVALID: Flag.SIGNATURE_INVALID,
    SignatureStatus.KEY_CHANGED: Flag.SIGNATURE_KEY_CHANGED,
    SignatureStatus.METER_ERROR: Flag.SIGNATURE_METER_ERROR,
    SignatureStatus.MISMATCH: Flag.SIGNATURE_MISMATCH,
    SignatureStatus.REPLAYED: Flag.SIGNATURE_REPLAYED,
}


class SignedEnergy(NamedTuple):
    """The energy to bill, if the signed readings give it, and the flags that they cause."""

    energy_wh: Decimal | None
    flags: set[Flag]


async def check_signatures(
    db: Connection,
    s: Row,
    signed_values: list[str],
    unsigned_wh: Decimal,
    *,
    must_sign: bool = False,
    at_stop: bool = False,
) -> SignedEnergy:
    """Judge a charging session's signed readings. `must_sign` is from `MUST_SIGN_SQL`.

    One that has a bill keeps its energy, and gets no new flag, unless that bill was made before its stop came.
    """
    known, is_erased = {flag for flag in OF_SIGNATURES if flag in s["flags"]}, s["userid"] == "erased"
    if not (signed_values or must_sign or known or is_erased):
        return SignedEnergy(None, set())
    # Beside a bill, only such a late stop can have left a flag that nobody has approved.
    awaits_new_bill = s["corrected_wh"] is None and (at_stop or not known.issubset(s["approved_flags"]))
    keeps_bill = s["bill_id"] is not None and not awaits_new_bill
    query = "select signed_wh from session_signatures where session_id = $1"
    found = SignedEnergy(await db.fetchval(query, s["id"]) if keeps_bill or is_erased else None, known)
    if found.energy_wh is None and not is_erased:  # an erasure has taken its records
        found = await _check(db, s, signed_values, unsigned_wh, must_sign)
    if not keeps_bill:
        return found
    changes_bill = found.energy_wh != s["energy_wh"] and s["corrected_wh"] is None
    return SignedEnergy(None if changes_bill else found.energy_wh, found.flags & known)


async def _check(
    db: Connection, s: Row, signed_values: list[str], unsigned_wh: Decimal, must_sign: bool
) -> SignedEnergy:
    evse = await db.fetchrow("select number, signs_unchecked from evses where id = $1", s["evse_id"])
    place = MeterPlace(s["charger_id"], evse["number"]) if evse else None
    keys = await keys_since(db, place, s["received_at"]) if place else []
    trusted = [_identity(key) for key in keys if key["source"]]
    announced = [key["public_key"] for key in keys if not key["source"]]
    verdict = await asyncio.to_thread(verify, signed_values, trusted, announced, s["ended_at"] - s["started_at"])
    if await _is_replayed(db, s["id"], verdict):
        verdict = SignatureVerdict(SignatureStatus.REPLAYED, verdict.signer)
    if verdict.signer and not place:  # with no connector, nothing says whose key it is
        verdict = SignatureVerdict(SignatureStatus.NO_KEY)
    source = await _learn(db, s, place, keys, verdict) if place else None
    await _store(db, s["id"], verdict, source, unsigned_wh)
    if verdict.status is SignatureStatus.VERIFIED or (evse and evse["signs_unchecked"]):
        return SignedEnergy(verdict.energy_wh, set())
    if verdict.status in _FLAGS:
        return SignedEnergy(None, {_FLAGS[verdict.status]})
    # A stop that is missing has its own flag, and a car that took nothing needs no proof.
    return SignedEnergy(None, {Flag.SIGNATURE_MISSING} if must_sign and s["closing"] and unsigned_wh else set())


async def _learn(db: Connection, s: Row, place: MeterPlace, keys: list[Row], verdict: SignatureVerdict) -> str | None:
    """Store what the verdict shows of the connector's meter. Return where its key came from, if that is trusted."""
    if not (signer := verdict.signer) or verdict.status is SignatureStatus.REPLAYED:
        return None
    own = next((key for key in keys if key["source"] and signer.fits(_identity(key))), None)
    if not (own and own["replaced_at"]):
        await note_key(db, place, signer, s["end_received_at"])
        if verdict.status is SignatureStatus.VERIFIED:
            update = "update evses set signs_since = $2, signs_unchecked = false where id = $1 and signs_since is null"
            await db.execute(update, s["evse_id"], s["end_received_at"])
    if verdict.status is SignatureStatus.KEY_CHANGED:
        return None
    return str(own["source"]) if own else "learnt"


def _identity(key: Row) -> MeterIdentity:
    return MeterIdentity(key["public_key"], key["serial"])


async def _is_replayed(db: Connection, session_id: int, verdict: SignatureVerdict) -> bool:
    query = "select true from session_signatures where session_id <> $1 and (begin_digest = $2 or end_digest = $3)"
    return bool(verdict.signer and await db.fetchval(query, session_id, verdict.begin_digest, verdict.end_digest))


async def _store(
    db: Connection, session_id: int, verdict: SignatureVerdict, source: str | None, unsigned_wh: Decimal
) -> None:
    await db.execute("delete from session_signatures where session_id = $1", session_id)
    insert = """insert into session_signatures (session_id, status, public_key, serial, key_source, signed_wh,
                                                unsigned_wh, begin_digest, end_digest)
                values ($1, $2, $3, $4, $5, $6, $7, $8, $9)"""
    signer, digests = verdict.signer or (None, None), (verdict.begin_digest, verdict.end_digest)
    await db.execute(insert, session_id, verdict.status, *signer, source, verdict.energy_wh, unsigned_wh, *digests)
