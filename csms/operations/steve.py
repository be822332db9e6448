"""SteVe's `charge_box` and `ocpp_tag` tables, saved as CSV."""

from csms.errors import Failure
from csms.operations.sheet import Dialect, Fields

_NULLS = ("NULL", "\\N")


def _present(row: Fields) -> Fields:
    return {column: value for column, value in row.items() if value not in _NULLS}


def _renamed(row: Fields, **ours: str) -> Fields:
    return {name: row[theirs] for name, theirs in ours.items() if theirs in row}


def _note(row: Fields) -> Fields:
    text = " ".join(f"{row.get('description', '')} {row.get('note', '')}".split())
    return {"note": text} if text else {}


def _charger(row: Fields) -> Fields:
    row = _present(row)
    fields = _renamed(row, id="charge_box_id") | _note(row)
    # Before security profiles, and on profile 0, SteVe asks for no password.
    fields["security_profile"] = row.get("security_profile", "0")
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
    if "valid_until" in fields and "+" not in fields["valid_until"]:
        fields["valid_until"] = fields["valid_until"].removesuffix("Z") + "Z"  # SteVe keeps its times in UTC
    # 0 blocks a tag, and a negative count lifts the limit.
    count = row.get("max_active_transaction_count", "1")
    if count == "0":
        fields["blocked"] = "true"
    elif not count.startswith("-"):
        fields["max_concurrent"] = count
    return fields


CHARGE_BOXES = Dialect("charge_box_id", _charger)
TAGS = Dialect("id_tag", _token)
