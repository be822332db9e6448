"""Reads OCMF records, `OCMF|{payload}|{signature}`, out of the signed values that OCPP carries."""

import contextlib
import json
import re
from collections.abc import Iterable
from datetime import datetime
from decimal import Decimal
from typing import Any, NamedTuple

from csms.sessions.signed.public_keys import decodings

_MAX_BYTES = 65_536  # twice what OCPP 2.1 allows
_MAX_READINGS, _MAX_FIELD_LENGTH = 1000, 50

_HEADER = b"OCMF|"
# A text in the payload may hold a bar, though the format forbids it. Some chargers add the key as a fourth section.
_SECTIONS = re.compile(rb"OCMF\|(.*)\|(\s*\{[^|]*)(?:\|([^|]*))?", re.DOTALL)
_KNOWN_METHOD = re.compile(r"ECDSA-(?!secp192k1)\w+-SHA256", re.IGNORECASE)
_NUMBER = re.compile(r"\d{1,12}(\.\d{0,20})?([eE][+-]?\d)?", re.ASCII)
_WH_PER_UNIT = {"wh": 1, "kwh": 1000}
_ENDS = ("E", "L", "R", "A", "P")


class SignedValue(NamedTuple):
    """What a meter signed, without OCPP's encodings, and the key that came with it."""

    data: bytes  # as it came, if it is not OCMF
    offered_key: str = ""

    @property
    def is_ocmf(self) -> bool:
        """Whether it says that it is OCMF."""
        return self.data.startswith(_HEADER)


class SignedReading(NamedTuple):
    """One reading in a record."""

    at: datetime | None
    kind: str  # TX
    obis: str
    wh: Decimal | None  # None if it is no energy
    has_error: bool
    error_count: str  # EI, of the format's drafts

    @property
    def is_begin(self) -> bool:
        """Whether it was taken at the begin of the transaction."""
        return self.kind == "B"

    @property
    def is_end(self) -> bool:
        """Whether it was taken at the end of the transaction, for whatever reason that came."""
        return self.kind in _ENDS


class OcmfRecord(NamedTuple):
    """An OCMF record. Nothing in it can be trusted before its signature is checked."""

    payload: bytes  # exactly what was signed
    signature: bytes
    has_known_method: bool
    offered_key: str
    serial: str
    page: int | None  # the meter counts its records
    user: str
    has_user_error: bool
    readings: tuple[SignedReading, ...]

    @property
    def has_begin(self) -> bool:
        """Whether it holds the begin of a transaction."""
        return any(reading.is_begin for reading in self.readings)

    @property
    def has_end(self) -> bool:
        """Whether it holds the end of a transaction."""
        return any(reading.is_end for reading in self.readings)


def signed_values_in(samples: Iterable[dict[str, Any]]) -> list[str]:
    """Return the signed values among sampled values: the text of OCPP 1.6, or the object of 2.x as JSON."""
    return [
        json.dumps(sample["signedMeterValue"]) if "signedMeterValue" in sample else sample["value"]
        for sample in samples
        if "signedMeterValue" in sample or sample.get("format") == "SignedData"
    ]


def unwrap(stored: str) -> SignedValue:
    """Return what is inside a signed value: plain, hex or base64, alone or in OCPP's `SignedMeterValueType`."""
    text, key = stored, ""
    with contextlib.suppress(ValueError, TypeError, KeyError, RecursionError):
        fields = json.loads(stored)
        text, key = str(fields["signedMeterData"]), str(fields.get("publicKey") or "")
    plain = text.encode(errors="replace")
    forms = (form.strip() for form in (plain, *decodings(text)))
    return SignedValue(next((form for form in forms if form.startswith(_HEADER)), plain), key)


def parse(value: SignedValue) -> OcmfRecord | None:
    """Return the record in a signed value, or None if it is not OCMF or cannot be read."""
    if len(value.data) > _MAX_BYTES or not (sections := _SECTIONS.fullmatch(value.data)):
        return None
    try:
        # Numbers stay text, so that no digit is lost.
        payload, signature = (json.loads(part.decode("latin-1"), parse_float=str) for part in sections.groups()[:2])
        if len(payload["RD"]) > _MAX_READINGS:
            return None
        signatures = decodings(signature["SD"])
        page = re.fullmatch(r"T(\d{1,18})", str(payload.get("PG")))
        return OcmfRecord(
            payload=sections[1],
            signature=signatures[-1 if signature.get("SE") == "base64" else 0] if signatures else b"",
            has_known_method=not signature.get("SA") or bool(_KNOWN_METHOD.fullmatch(signature["SA"])),
            offered_key=value.offered_key or (sections[3] or b"").decode("latin-1"),
            serial=re.sub(r"[^ -~]", "?", str(payload.get("MS") or payload.get("GS") or ""))[:100],
            page=int(page[1]) if page else None,
            user=str(payload.get("ID") or "") if payload.get("IS") else "",
            has_user_error=payload.get("IL", payload.get("IS")) in ("MISMATCH", "INVALID", "OUTDATED", "UNKNOWN"),
            readings=_readings(payload["RD"]),
        )
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        return None


def _readings(listed: list[dict[str, Any]]) -> tuple[SignedReading, ...]:
    fields = dict.fromkeys(("TM", "TX", "RV", "RI", "RU", "EF", "ST", "EI"), "")
    readings = []
    for own in listed:
        # A field that is left out is as in the reading before.
        fields |= {name: str(own[name]).strip()[:_MAX_FIELD_LENGTH] for name in fields if own.get(name) is not None}
        factor = _WH_PER_UNIT.get(fields["RU"].lower())
        wh = Decimal(fields["RV"]) * factor if factor and _NUMBER.fullmatch(fields["RV"]) else None
        has_error = fields["ST"] != "G" or "E" in fields["EF"] or fields["TX"] == "X"
        readings.append(SignedReading(_time(fields["TM"]), fields["TX"], fields["RI"], wh, has_error, fields["EI"]))
    return tuple(readings)


def _time(text: str) -> datetime | None:
    try:
        at = datetime.fromisoformat(text.partition(" ")[0])
    except ValueError:
        return None
    return at if at.tzinfo else None
