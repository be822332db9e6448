"""A charging session's signed readings, as a CDR carries them. No I/O."""

import base64
from collections.abc import Sequence

from csms.roaming.ocpi.objects.cdrs import CdrSignedData, CdrSignedValue
from csms.sessions.signed.transparency import arranged

_MAX_LENGTH = 5000  # of a value, in OCPI
_MAX_VALUES = 100


def signed_data(stored: Sequence[str], keys: Sequence[str]) -> CdrSignedData | None:
    """Return the readings that OCPI has room for, those of the start and the end before all others."""
    values, key = arranged(stored, keys)
    found = []
    for value, place in values.items():
        plain = "".join(each if each.isprintable() else " " for each in value.data.decode(errors="replace"))
        if len(encoded := base64.b64encode(value.data).decode()) <= _MAX_LENGTH:
            nature = {"Begin": "Start", "End": "End", None: "Intermediate"}[place]
            found.append(CdrSignedValue(nature=nature, plain_data=plain, signed_data=encoded))
    if not found:
        return None
    if not any(value.is_ocmf for value in values):  # we cannot tell another format's name, or its key
        return CdrSignedData(encoding_method="Unknown", signed_values=found[:_MAX_VALUES])
    public_key = base64.b64encode(bytes.fromhex(key)).decode() if key else None
    in_order = sorted(found[:_MAX_VALUES], key=lambda each: each.nature == "End")
    return CdrSignedData(encoding_method="OCMF", public_key=public_key, signed_values=in_order)
