"""SteVe's `charge_box` and `ocpp_tag` tables, saved as CSV."""

import re

from csms.common.errors import Failure
from csms.operations.imports.cells import CellFormat, Fields
from csms.operations.imports.rows import Dialect


def _rename(row: Fields, **ours: str) -> Fields:
    return {name: row[theirs] for name, theirs in ours.items() if theirs in row}


def _note(row: Fields) -> Fields:
    text = f"{row.get('description', '')} {row.get('note', '')}".strip()
    return {"note": text} if text else {}


def _charger(row: Fields) -> Fields:
    fields = _rename(row, id="charge_box_id", security_profile="security_profile") | _note(row)
    if fields.get("security_profile") in ("1", "2"):
        if "auth_password" not in row:
            raise Failure("steve-password-missing", field="auth_password")
        fields["password_bcrypt"] = row["auth_password"]
    if str(row.get("registration_status", "Accepted")).lower() != "accepted":
        fields["retired"] = "yes"
    return fields


def _token(row: Fields) -> Fields:
    fields = _rename(row, id="id_tag", parent="parent_id_tag", valid_until="expiry_date") | _note(row)
    if (count := str(row.get("max_active_transaction_count", ""))) and not re.fullmatch(r"-?\d+", count):
        raise Failure("steve-count-not-whole", field="max_active_transaction_count")
    # 0 blocks a tag, and a negative count lifts the limit.
    if count == "0":
        fields |= {"blocked": "yes", "max_concurrent": "0"}
    elif count:
        fields["max_concurrent"] = str(max(int(count), 0))
    return fields


CHARGE_BOXES = Dialect(
    {"charge_box_id": CellFormat("id"), "security_profile": CellFormat("number"), "auth_password": CellFormat("secret")}
    | dict.fromkeys(("registration_status", "description", "note"), CellFormat()),
    _charger,
    {"security_profile": "0"},  # before security profiles, SteVe asked for no password
)
TAGS = Dialect(
    {"id_tag": CellFormat("id"), "parent_id_tag": CellFormat("id"), "expiry_date": CellFormat("end")}
    | {"max_active_transaction_count": CellFormat("number"), "description": CellFormat(), "note": CellFormat()},
    _token,
    {"max_concurrent": "1"},
)
