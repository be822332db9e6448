"""Makes banks' files: camt.053, camt.054 and MT940, from the same entries.

    entries = [transfer("12.50", "RF07 1000 0001"), collection(debits), returned(debits[0], fee="3")]
    await provider.run("bank import", file=upload(camt(entries)))

A debit is a row of `debits`, or any mapping with its amount, end_to_end_id and payment_information_id.
"""

import io
import itertools
import zipfile
from dataclasses import dataclass, field, replace
from datetime import date
from decimal import Decimal
from xml.sax.saxutils import escape

ACCOUNT, PAYER_ACCOUNT, DAY = "DE89370400440532013000", "DE02120300000000202051", "2027-01-02"
_serials = itertools.count(1)


@dataclass
class Entry:
    amount: Decimal  # negative: it leaves the account
    text: str = ""
    day: str = DAY
    name: str = ""
    iban: str = ""
    structured: str = ""
    end_to_end: str = ""
    batch: str = ""
    parts: tuple = ()
    reason: str = ""  # of a return
    fee: Decimal = Decimal(0)  # included in the amount
    reversal: bool = False
    pending: bool = False
    currency: str = "EUR"
    reference: str = field(default_factory=lambda: f"B{next(_serials):08}")  # the bank's own


def transfer(amount, text="", **fields):
    return Entry(Decimal(amount), text, **{"name": "A Payer", "iban": PAYER_ACCOUNT} | fields)


def batch(parts, **fields):
    return Entry(sum(part.amount for part in parts), parts=tuple(parts), **fields)


def collected(debit, **fields):
    ids = {"end_to_end": debit["end_to_end_id"], "batch": debit["payment_information_id"]}
    return transfer(debit["amount"], **ids | fields)


def collection(debits, **fields):
    """One entry for a batch of direct debits. To leave out those that were rejected makes it net."""
    return batch([collected(debit) for debit in debits], **{"batch": debits[0]["payment_information_id"]} | fields)


def returned(debit, reason="AM04", fee=0, **fields):
    amount = -Decimal(debit["amount"]) - Decimal(fee)
    return transfer(amount, end_to_end=debit["end_to_end_id"], reason=reason, fee=Decimal(fee), **fields)


def reversed_(entry, **fields):
    return replace(entry, **{"amount": -entry.amount, "reversal": True, "reference": f"R{entry.reference}"} | fields)


def _tag(path, content):
    for name in reversed(path.split("/")) if content else ():
        content = f"<{name}>{content}</{name}>"
    return content or ""


def _amount(amount, currency, sign=True):
    side = _tag("CdtDbtInd", "DBIT" if amount < 0 else "CRDT") if sign else ""
    return f'<Amt Ccy="{currency}">{abs(amount):.2f}</Amt>{side}'


def _details(entry, version):
    side = "Dbtr" if (entry.amount > 0) != bool(entry.reason or entry.reversal) else "Cdtr"
    charge = entry.fee and _amount(entry.fee, entry.currency, sign=False)
    return _tag(
        "TxDtls",
        _tag("Refs", _tag("PmtInfId", entry.batch) + _tag("EndToEndId", entry.end_to_end or "NOTPROVIDED"))
        + (_amount(entry.amount, entry.currency) if version > 2 else "")
        + _tag(
            "AmtDtls",
            _tag("InstdAmt", _amount(entry.amount + entry.fee, entry.currency, sign=False))
            + _tag("TxAmt", _amount(entry.amount, entry.currency, sign=False)),
        )
        + _tag("Chrgs/Rcrd" if version > 2 else "Chrgs", charge)
        + _tag(
            "RltdPties",
            _tag(f"{side}/Pty/Nm" if version > 6 else f"{side}/Nm", escape(entry.name))
            + _tag(f"{side}Acct/Id/IBAN", entry.iban),
        )
        + _tag("RmtInf", _tag("Ustrd", escape(entry.text)) + _tag("Strd/CdtrRefInf/Ref", entry.structured))
        + _tag("RtrInf/Rsn/Cd", entry.reason),
    )


def _camt_entry(entry, version, details):
    head = _tag("Btch", _tag("PmtInfId", entry.batch) + _tag("NbOfTxs", str(len(entry.parts)))) if entry.parts else ""
    parts = (entry.parts if details else ()) if entry.parts else [entry]
    return _tag(
        "Ntry",
        _amount(entry.amount, entry.currency)
        + _tag("RvslInd", entry.reversal and "true")
        + _tag("Sts/Cd" if version > 6 else "Sts", "PDNG" if entry.pending else "BOOK")
        + _tag("BookgDt/Dt", str(entry.day))
        + _tag("ValDt/Dt", str(entry.day))
        + _tag("AcctSvcrRef", entry.reference)
        + "<BkTxCd/>"
        + _tag("NtryDtls", head + "".join(_details(part, version) for part in parts)),
    )


def _closing(entries, opening):
    return Decimal(opening) + sum(entry.amount for entry in entries if not entry.pending)


def camt(entries, kind=53, version=8, account=ACCOUNT, opening=0, details=True):
    """Without `details`, a batch is only its sum."""
    day, currency = (entries[-1].day, entries[-1].currency) if entries else (DAY, "EUR")
    balances = [
        _tag("Bal", _tag("Tp/CdOrPrtry/Cd", code) + _amount(amount, currency) + _tag("Dt/Dt", str(day)))
        for code, amount in (("OPBD", Decimal(opening)), ("CLBD", _closing(entries, opening)))
        if kind == 53
    ]
    made = _tag("CreDtTm", f"{day}T23:00:00")
    body = _tag("Id", "1") + made + _tag("Acct/Id/IBAN", account) + "".join(balances)
    body += "\n".join(_camt_entry(entry, version, details) for entry in entries)
    outer, inner = ("BkToCstmrStmt", "Stmt") if kind == 53 else ("BkToCstmrDbtCdtNtfctn", "Ntfctn")
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<Document xmlns="urn:iso:std:iso:20022:tech:xsd:camt.0{kind}.001.{version:02}">\n'
        f"{_tag(outer, _tag('GrpHdr', _tag('MsgId', '1') + made) + _tag(inner, body))}\n</Document>\n"
    ).encode()


def _pieces(text, length):
    return [text[start : start + length] for start in range(0, len(text), length)]


def _field_86(entry, dutch):
    text = entry.structured or entry.text
    if dutch:
        other = entry.iban and f"{entry.iban}/BANKNL2A/{entry.name}/"
        told = {"RTRN": entry.reason, "EREF": entry.end_to_end, "PREF": entry.batch, "CNTP": other}
        return "".join(
            f"/{key}/{value}/" for key, value in (told | {"REMI": text and f"USTD//{text}"}).items() if value
        )
    told = {"EREF": entry.end_to_end, "KREF": entry.batch, "SVWZ": text}
    purpose = [piece for key, value in told.items() if value for piece in _pieces(f"{key}+{value}", 27)]
    subfields = [*zip([*range(20, 30), *range(60, 64)], purpose, strict=False), (31, entry.iban), (32, entry.name)]
    code = "109" if entry.reason else "192" if entry.parts else "166"
    return f"{code}?00SEPA" + "".join(f"?{key}{value}" for key, value in sorted(subfields) if value)


def mt940(entries, account="37040044/532013000", opening=0, dutch=False):
    """A batch is only its sum."""

    def money(amount):
        return f"{abs(amount):.2f}".replace(".", ",")

    def balance(amount, entry):
        return f"{'D' if amount < 0 else 'C'}{date.fromisoformat(str(entry.day)):%y%m%d}{entry.currency}{money(amount)}"

    lines = [":20:STARTUMS", f":25:{account}", ":28C:1/1", f":60F:{balance(Decimal(opening), entries[0])}"]
    for entry in entries:
        mark = ("RC" if entry.amount < 0 else "RD") if entry.reversal else "D" if entry.amount < 0 else "C"
        days = f"{date.fromisoformat(str(entry.day)):%y%m%d%m%d}"
        if not entry.pending:
            lines.append(f":61:{days}{mark}{money(entry.amount)}NTRFNONREF//M{entry.reference}")
            lines += _pieces(f":86:{_field_86(entry, dutch)}", 65)
    lines += [f":62F:{balance(_closing(entries, opening), entries[-1])}", "-", ""]
    return "\r\n".join(lines).encode("cp1252")


def zipped(**files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()
