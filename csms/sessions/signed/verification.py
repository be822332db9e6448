"""Judges the signed readings of one charging session, and so decides whether they give the energy to bill.

The rule, in order. The first step that fails gives the status in brackets.

1. The records are OCMF, signed by a method that we have (`unsupported`), and some key is known (`no-key`).
2. One key has signed them all (`invalid`).
3. That key and the meter's serial number are the trusted ones (`key-changed`). The first that are seen are trusted.
4. The meter reports no error (`meter-error`).
5. There is a begin and an end of one energy register (`incomplete`), and they belong together (`mismatch`).

The energy is then the end less the begin. A register that leaves out the cable's loss goes before one that does not.
"""

import hashlib
import re
from collections.abc import Sequence
from datetime import timedelta
from decimal import Decimal
from enum import StrEnum
from typing import NamedTuple

from csms.sessions.signed.ocmf import OcmfRecord, SignedReading, parse, unwrap
from csms.sessions.signed.public_keys import has_signed, read_key

_CHECKED_AT_EACH_END = 100  # of the records. A meter may sign a reading every few seconds
_MAX_OFFERED_KEYS, _MAX_RATES = 4, 9
_MAX_WH = 10**12
_CLOCK_MARGIN = timedelta(hours=1)  # a meter may begin when the car is plugged in, before the card is shown
# Groups C and E of an OBIS code for a total of electricity.
_OBIS = re.compile(r"0?1-\w+:0*(\w+)\.0?8\.0*(\w+)(?:[.*]\w+)?")
# Group C of the energy that is imported, the best first: at the car, and then at the meter.
_REGISTERS = ("B3", "B1", "98", "B2", "B0", "1", "9E")


class SignatureStatus(StrEnum):
    """What has become of a charging session's signed readings."""

    VERIFIED = "verified"
    INVALID = "invalid"
    KEY_CHANGED = "key-changed"
    METER_ERROR = "meter-error"
    MISMATCH = "mismatch"
    REPLAYED = "replayed"
    INCOMPLETE = "incomplete"
    MISSING = "missing"
    NO_KEY = "no-key"
    UNSUPPORTED = "unsupported"
    UNCHECKED = "unchecked"


class MeterIdentity(NamedTuple):
    """A meter's key, and its serial number. That is empty until a record has named it."""

    public_key: str
    serial: str = ""

    def fits(self, known: "MeterIdentity") -> bool:
        """Return whether this is the meter that we know."""
        return known.public_key == self.public_key and known.serial in ("", self.serial)


class SignatureVerdict(NamedTuple):
    """The result of the rule."""

    status: SignatureStatus
    signer: MeterIdentity | None = None
    energy_wh: Decimal | None = None  # only if it is verified
    begin_digest: str | None = None  # by these a record is recognised if it comes again
    end_digest: str | None = None


def verify(
    stored: Sequence[str], trusted: Sequence[MeterIdentity], announced: Sequence[str], duration: timedelta
) -> SignatureVerdict:
    """Judge the signed values of a charging session that lasted so long. The charger has `announced` other keys."""
    distinct = [*dict.fromkeys(stored)]
    del distinct[_CHECKED_AT_EACH_END:-_CHECKED_AT_EACH_END]
    parsed = [parse(value) for value in map(unwrap, distinct) if value.is_ocmf]
    records = [record for record in parsed if record]
    if not parsed:
        return SignatureVerdict(SignatureStatus.UNSUPPORTED if stored else SignatureStatus.MISSING)
    keys = [*dict.fromkeys([*(each.public_key for each in trusted), *announced, *offered_keys(records)])]
    key = signing_key(records, keys) if len(records) == len(parsed) else None
    if key is None:
        if not all(record.has_known_method for record in records) or not (records or keys):
            return SignatureVerdict(SignatureStatus.UNSUPPORTED)
        return SignatureVerdict(SignatureStatus.INVALID if keys else SignatureStatus.NO_KEY)
    signer = MeterIdentity(key, records[0].serial)
    if trusted and not any(map(signer.fits, trusted)):
        return SignatureVerdict(SignatureStatus.KEY_CHANGED, signer)
    status, energy_wh = _judge_readings(records, duration)
    begin = next((_digest(key, record) for record in records if record.has_begin), None)
    end = next((_digest(key, record) for record in records if record.has_end), None)
    return SignatureVerdict(status, signer, energy_wh, begin, end)


def offered_keys(records: Sequence[OcmfRecord]) -> list[str]:
    """Return the keys that came with the records."""
    texts = [*dict.fromkeys(record.offered_key for record in records if record.offered_key)]
    return [key for text in texts[:_MAX_OFFERED_KEYS] if (key := read_key(text))]


def signing_key(records: Sequence[OcmfRecord], keys: Sequence[str]) -> str | None:
    """Return the first of the keys that has signed every record."""
    return next((key for key in keys if all(has_signed(key, each.payload, each.signature) for each in records)), None)


def _judge_readings(records: list[OcmfRecord], duration: timedelta) -> tuple[SignatureStatus, Decimal | None]:
    """Return the status and the energy, by steps 4 and 5."""
    readings = [reading for record in records for reading in record.readings]
    if any(each.has_error for each in readings) or len({each.error_count for each in readings} - {""}) > 1:
        return SignatureStatus.METER_ERROR, None
    if not (registers := _billed_registers(readings)):
        return SignatureStatus.INCOMPLETE, None
    if len(registers) > _MAX_RATES:
        return SignatureStatus.MISMATCH, None
    energy_wh = Decimal(0)
    for obis in registers:
        own = [(each.wh, each) for each in readings if each.obis == obis and each.wh is not None]
        (begin_wh, begin), *other_begins = {wh: each for wh, each in own if each.is_begin}.items()
        (end_wh, end), *other_ends = {wh: each for wh, each in own if each.is_end}.items()
        if other_begins or other_ends or not _belong_together(records, begin, end, duration):
            return SignatureStatus.MISMATCH, None
        if not begin_wh <= end_wh < _MAX_WH:
            return SignatureStatus.MISMATCH, None
        energy_wh += end_wh - begin_wh
    return SignatureStatus.VERIFIED, round(energy_wh, 3)


def _billed_registers(readings: list[SignedReading]) -> list[str]:
    """Return the best register that has a begin and an end. A meter without a total has one for each of its rates."""
    edges = [each for each in readings if each.wh is not None]
    ranks: dict[str, tuple[int, bool]] = {}
    for obis in sorted({each.obis for each in edges if each.is_begin} & {each.obis for each in edges if each.is_end}):
        code = _OBIS.fullmatch(obis.upper() or "1-0:1.8.0")  # naming the register is optional
        if code and code[1] in _REGISTERS:
            ranks[obis] = _REGISTERS.index(code[1]), code[2] in tuple("123456789")
    best = min(ranks.values(), default=(0, False))
    registers, is_of_one_rate = [obis for obis, rank in ranks.items() if rank == best], best[1]
    return registers if is_of_one_rate else registers[:1]


def _belong_together(records: list[OcmfRecord], begin: SignedReading, end: SignedReading, duration: timedelta) -> bool:
    """Whether the begin and the end are of one meter, one user and one transaction."""
    edges = [record for record in records if record.has_begin or record.has_end]
    serials, users = {each.serial for each in records}, {each.user for each in edges} - {""}
    if any(len(each) > 1 for each in (serials, users, {*offered_keys(records)})):
        return False
    signed_duration = end.at - begin.at if begin.at and end.at else timedelta()
    if any(each.has_user_error for each in edges) or signed_duration < timedelta():
        return False
    if any(each.has_begin and each.has_end for each in edges):
        return True
    first, last = next(each.page for each in edges if each.has_begin), next(each.page for each in edges if each.has_end)
    if first is not None and last is not None and last <= first + 1:
        return last > first
    # The charger need not send the records in between, but they may also be those of other transactions.
    return signed_duration <= duration + _CLOCK_MARGIN


def _digest(key: str, record: OcmfRecord) -> str:
    """Return a hash of what tells a record from any other. It leaves out the user, and so may outlast an erasure."""
    edges = [(str(each.at), str(each.wh)) for each in record.readings]
    return hashlib.sha256(repr((key, record.page, edges)).encode()).hexdigest()[:32]
