"""SteVe's `charge_box` and `ocpp_tag` tables, saved as CSV."""

import re

from csms.errors import Failure
from csms.operations.sheet import Dialect, Fields

_NULLS = ("NULL", "\\N")


def _present(row: Fields) -> Fields:
    return {column: value for column, value in row.items() if value not in _NULLS}


def _renamed(row: Fields, **ours: str) -> Fields:
    return {name: row[theirs] for name, theirs in ours.items() if theirs in row}


def _whole_number(row: Fields, column: str, *, if_absent: int) -> int:
    """A spreadsheet may have made 0.0 of 0."""
    found = re.fullmatch(r"([+-]?[0-9]{1,9})([.,]0*)?", row.get(column, str(if_absent)))
    if found is None:
        raise Failure("is not a whole number", field=column)
    return int(found[1])


def _note(row: Fields) -> Fields:
    text = " ".join(f"{row.get('description', '')} {row.get('note', '')}".split())
    return {"note": text} if text else {}


def _charger(row: Fields) -> Fields:
    row = _present(row)
    fields = _renamed(row, id="charge_box_id") | _note(row)
    # Before security profiles, and on profile 0, SteVe asks for no password.
    fields["security_profile"] = str(_whole_number(row, "security_profile", if_absent=0))
    if fields["security_profile"] in ("1", "2"):
        if "auth_password" not in row:
            raise Failure("is empty, although the security profile needs it", field="auth_password")
        fields["password_bcrypt"] = row["auth_password"]
    if row.get("registration_status", "Accepted").lower() != "accepted":
        fields["retired"] = "true"
    return fields


def _token(row: Fields) -> Fields:
    row = _present(row)
    fields = _renamed(row, id="id_tag", parent="parent_id_tag", valid_until="expiry_date") | _note(row)
    if re.fullmatch(r"\S+[ T][0-9:.]+", fields.get("valid_until", "")):
        fields["valid_until"] += "Z"  # SteVe keeps its times in UTC
    # 0 blocks a tag, and a negative count lifts the limit.
    count = _whole_number(row, "max_active_transaction_count", if_absent=1)
    if count == 0:
        fields["blocked"] = "true"
    elif count > 0:
        fields["max_concurrent"] = str(count)
    return fields


CHARGE_BOXES = Dialect("charge_box_id", _charger)
TAGS = Dialect("id_tag", _token)
