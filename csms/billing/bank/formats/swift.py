"""SWIFT's statement, MT940. The library reads its fields, and the German layout of field 86."""

import logging
import re
from datetime import date
from decimal import Decimal
from typing import Any

import chardet
import mt940

from csms.billing.bank.formats.model import (
    MAX_TRANSACTIONS,
    BankStatement,
    BankTransaction,
    StatementEntry,
    iban_in,
    one_line,
    read_amount,
    reference_in,
    squeezed,
)
from csms.common.errors import BadValue
from csms.common.messages import Message

logging.getLogger("mt940").setLevel(logging.CRITICAL)  # it would log strangers' payments

_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "cp1252", "cp850")
_FULL_LINES = 65, 69  # characters, without and with the tag
_MAX_FIELD_LENGTH = 10_000
_FIELD = re.compile(r"^:(\d\d|NS)[A-Z]?:", re.MULTILINE)
_TAGS = {"20", "21", "25", "28", "60", "61", "62", "64", "65", "86", "NS"}  # anything else is a line of a text
_ANY_REFERENCE = mt940.tags.StatementGLS()  # banks do not keep to 16 characters
_GERMAN_SUBFIELD = 27  # characters; a full one goes on in the next
_GERMAN_RETURNS = {"108", "109", "159", "181", "184"}  # business transaction codes
_DUTCH_KEYS = "EREF|PREF|KREF|MARF|CSID|CNTP|REMI|RTRN|PURP|ULTC|ULTD|ORDP|BENM|NAME|ADDR|IBAN|BIC|ISDT|TRTP|CHGS|OCMT"


def read_mt940(content: bytes) -> list[BankStatement]:
    """Return the statements in a file. Raises BadValue."""
    statements: list[list[tuple[str, str]]] = []
    text = content.decode(chardet.detect(content, include_encodings=_ENCODINGS)["encoding"] or "cp1252", "replace")
    text = re.sub(r"@@|\{4:|[\x01\x03]", "\n", text)  # what else can come before a field
    # A space at the end of a full line belongs to its text.
    text = "\n".join(line if len(line) in _FULL_LINES else line.rstrip() for line in text.splitlines())
    starts = [found for found in _FIELD.finditer(text) if found[1] in _TAGS]
    if sum(found[1] == "61" for found in starts) > MAX_TRANSACTIONS or len(starts) > 10 * MAX_TRANSACTIONS:
        raise BadValue("bank-file-too-large")
    is_closed = False
    for found, end in zip(starts, [*(each.start() for each in starts[1:]), len(text)], strict=False):
        if (tag := found[1]) == "20":
            statements.append([])
        elif statements:
            if is_closed and tag in ("60", "61"):  # a next page that has no heading of its own
                statements.append([field for field in statements[-1] if field[0] == "25"][-1:])
            statements[-1].append((tag, text[found.end() : end].strip()[:_MAX_FIELD_LENGTH]))
        is_closed = tag == "62" or (is_closed and tag not in ("20", "60", "61"))
    return [_statement(fields) for fields in statements]


def _statement(fields: list[tuple[str, str]]) -> BankStatement:
    single = dict(reversed(fields))
    for tag in ("25", "60", "62"):  # a file that was cut short, or an MT942, whose entries may not be booked yet
        if tag not in single:
            raise BadValue("bank-field-missing", name=f":{tag}:")
    opening = _read("60", single["60"])["amount"]
    if not re.fullmatch("[A-Za-z]{3}", opening.currency):
        raise BadValue("bank-bad-field", name=":60:", value=one_line(single["60"], 40))
    # Some German banks name the currency only in the opening balance.
    closing = _read("62", re.sub(r"(?<=^[CD]\d{6})(?=\d)", opening.currency, single["62"]))["amount"]
    lines: list[list[str]] = []
    for tag, value in fields[: fields.index(("62", single["62"]))]:
        if tag == "61":
            lines.append([value])
        elif tag == "86" and lines:
            lines[-1].append(value)
    entries = []
    for number, (line, *details) in enumerate(lines, 1):
        try:
            entries.append(_entry(line, " ".join(details), squeezed(opening.currency)))
        except BadValue as error:
            raise BadValue("bank-bad-entry", number=number, reason=Message.of(error)) from None
    account = one_line(single["25"], 70)
    last = squeezed(account.rpartition("/")[2]).removesuffix(opening.currency)
    return BankStatement("MT940", iban_in(last) or account, opening.amount, closing.amount, tuple(entries))


def _read(tag: str, value: str) -> dict[str, Any]:
    """Have the library read one field. Given a whole file, it can merge two entries, or add a footer to the last."""
    parser = mt940.models.Transactions(tags={61: _ANY_REFERENCE}, options=mt940.Options.all())
    try:
        parser.parse(f":61:000101C0,NMSC\n:86:{value}" if tag == "86" else f":{tag}:{value}")
    except (RuntimeError, ValueError, ArithmeticError):
        raise BadValue("bank-bad-field", name=f":{tag}:", value=one_line(value, 40)) from None
    return parser.transactions[0].data if parser.transactions else vars(next(iter(parser.data.values())))


def _entry(line: str, details: str, currency: str) -> StatementEntry:
    first, _, more = line.partition("\n")
    if not re.search(r"\d,", first):  # the amount is on the next line
        first, _, more = line.replace("\n", "", 1).partition("\n")
    data = _read("61", first)
    amount = read_amount(f"{abs(data['amount'].amount):f}").copy_sign(data["amount"].amount)
    details = details.replace("\n", "") if re.match(r"\d{3}\?|/", details) else details
    told = _german(details) if re.match(r"\d{3}\?", details) else _dutch(details)
    ours = reference_in(data["customer_reference"])
    transaction = told._replace(
        amount=amount,
        batch_ids=tuple(filter(None, (*told.batch_ids, ours))),
        iban=told.iban or iban_in(more),
        original="" if told.original.endswith(currency) else told.original,
        is_return=told.is_return or data["status"].upper().startswith("R") or data["id"] == "NRTI",
    )
    booked_on, value_on = (day and date.fromordinal(day.toordinal()) for day in (data.get("entry_date"), data["date"]))
    return StatementEntry(booked_on, value_on, currency, reference_in(data["bank_reference"]), (transaction,))


def _german(details: str) -> BankTransaction:
    """Read `166?00GUTSCHRIFT?20EREF+…?21SVWZ+…`. The library joins the subfields, so a short one gets a space first."""
    spaced = re.sub(rf"\?[26]\d[^?]{{1,{_GERMAN_SUBFIELD - 1}}}(?=\?)", r"\g<0> ", details)
    data = {name: value for name, value in _read("86", spaced).items() if isinstance(value, str)}
    text = data.get("purpose", "") + data.get("additional_purpose", "")
    return BankTransaction(
        Decimal(0),
        end_to_end_id=reference_in(data.get("end_to_end_reference")),
        batch_ids=(reference_in(data.get("customer_reference")),),
        name=one_line(data.get("applicant_name"), 140),
        iban=iban_in(data.get("applicant_iban")),
        text=one_line(text or data.get("posting_text") or data.get("transaction_details")),
        is_return=details[:3] in _GERMAN_RETURNS,
        return_reason=one_line(data.get("return_debit_notes"), 35) if details[:3] in _GERMAN_RETURNS else "",
    )


def _dutch(details: str) -> BankTransaction:
    """Read `/EREF/…/NAME/…/REMI/…`, or else free text."""
    _, *parts = re.split(rf"/({_DUTCH_KEYS})/", details if details.startswith("/") else "")
    data = {key: value.strip("/ ") for key, value in zip(parts[::2], parts[1::2], strict=True)}
    account, _, name = f"{data.get('CNTP', '')}//".split("/")[:3]
    sent = re.match(r"([A-Z]{3})([\d,]+)", data.get("OCMT", ""))
    return BankTransaction(
        Decimal(0),
        end_to_end_id=reference_in(data.get("EREF")),
        batch_ids=(reference_in(data.get("PREF") or data.get("KREF")),),
        name=one_line(name or data.get("NAME"), 140),
        iban=iban_in(account or data.get("IBAN")),
        text=one_line(re.sub(r"^(USTD|STRD/\w+)/+", "", data.get("REMI", "")) or details),
        original=one_line(f"{sent[2].replace(',', '.')} {sent[1]}", 40) if sent else "",
        is_return="RTRN" in data,
        return_reason=one_line(data.get("RTRN"), 35),
    )
