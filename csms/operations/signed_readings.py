"""Withholding a meter's signed readings where they may name a token. Masking a part would break the signature."""

import base64
from collections.abc import Callable, Iterable
from typing import Any

WITHHELD = "***"


def withhold(session: dict[str, Any], is_secret: Callable[[str], bool]) -> None:
    """In place, in the fields of a charging session and of its readings."""
    session["signed_values"] = [WITHHELD if is_secret(each) else each for each in session["signed_values"]]
    for reading in session.get("readings", ()):
        for sample in getattr(reading, "other_samples", None) or ():
            name = "value" if sample.get("format") == "SignedData" else "signedMeterValue"
            if name in sample and is_secret(str(sample[name])):
                sample[name] = WITHHELD


def quotes_any(pins: Iterable[str], text: str) -> bool:
    """As it is, in hex, or in base64, which are the forms in which signed readings travel."""
    return any(form.lower() in text.lower() for pin in pins for form in _forms(pin.encode()))


def _forms(pin: bytes) -> list[str]:
    """In base64 it depends on the place, and the characters at its ends also on its neighbours."""
    shifted = [base64.b64encode(bytes(shift) + pin).decode().rstrip("=") for shift in range(3)]
    return [pin.decode(), pin.hex(), shifted[0][:-1], shifted[1][2:-1], shifted[2][3:-1]]
