"""ISO 20022's statements (camt.053), notifications (camt.054) and reports (camt.052), in any version."""

from datetime import date
from decimal import Decimal
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from csms.billing.bank.formats.model import (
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

MAX_TAGS = 2_000_000
_FORMATS = {
    "BkToCstmrStmt/Stmt": "camt.053",
    "BkToCstmrDbtCdtNtfctn/Ntfctn": "camt.054",
    "BkToCstmrAcctRpt/Rpt": "camt.052",
}
_RETURN_CODES = {"UPDD", "RRTN", "PRDD", "RCDD", "RPCR"}  # the families of bank transaction codes that undo a payment
_REMITTANCE = "Strd/CdtrRefInf/Ref", "Strd/RfrdDocInf/Nb", "Ustrd", "Strd/AddtlRmtInf"


def read_camt(content: bytes) -> list[BankStatement]:
    """Return the statements in a document. Raises BadValue."""
    if content.count(b"<") > MAX_TAGS:
        raise BadValue("bank-file-too-large")
    try:
        root = fromstring(content, forbid_dtd=True)
    except DefusedXmlException:
        raise BadValue("bank-not-a-statement") from None
    except (ParseError, LookupError, ValueError) as error:
        raise BadValue("bank-file-damaged", reason=str(error)) from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return [_statement(name, each) for path, name in _FORMATS.items() for each in root.iterfind(f".//{path}")]


def _statement(name: str, statement: Element) -> BankStatement:
    entries, account = [], squeezed(_text(statement, "Acct/Id/IBAN"))
    made_on = _text(statement, "CreDtTm")
    for number, entry in enumerate(statement.iterfind("Ntry"), 1):
        try:
            if _required(entry, "Sts/Cd", "Sts/Prtry", "Sts").upper() == "BOOK":
                entries.append(_entry(entry, account, made_on))
        except BadValue as error:
            raise BadValue("bank-bad-entry", number=number, reason=Message.of(error)) from None
    balances = {_text(each, "Tp/CdOrPrtry/Cd"): each for each in statement.iterfind("Bal")}
    opening, closing = balances.get("OPBD", balances.get("PRCD")), balances.get("CLBD")
    return BankStatement(
        name,
        one_line(_text(statement, "Acct/Id/IBAN", "Acct/Id/Othr/Id"), 70),
        None if opening is None else _signed_amount(opening),
        None if closing is None else _signed_amount(closing),
        tuple(entries),
    )


def _entry(entry: Element, account: str, made_on: str) -> StatementEntry:
    amount, currency = _signed_amount(entry), entry.findall("Amt")[0].get("Ccy", "").upper()
    if len(currency) != 3 or squeezed(currency) != currency:
        raise BadValue("bank-bad-field", name="Ccy", value=one_line(currency, 40))
    booked_on, value_on = (_day(name, _text(entry, f"{name}/Dt", f"{name}/DtTm")) for name in ("BookgDt", "ValDt"))
    if not (booked_on or (value_on := value_on or _day("CreDtTm", made_on))):
        raise BadValue("bank-field-missing", name="BookgDt")
    batch_ids = [each.text for tag in ("MsgId", "PmtInfId") for each in entry.iterfind(f"NtryDtls/Btch/{tag}")]
    details = entry.findall("NtryDtls/TxDtls")
    whole = BankTransaction(
        amount,
        batch_ids=tuple(filter(None, map(reference_in, batch_ids[:20]))),
        text=one_line(_text(entry, "AddtlNtryInf")),
        is_return=_is_return(entry),
        is_batch=len(details) > 1 or _text(entry, "NtryDtls/Btch/NbOfTxs").lstrip("0") not in ("", "1"),
    )
    if details and not whole.is_batch:
        only = _transaction(details[0], whole, currency, account)
        transactions = [only._replace(fee=only.fee or _fee(entry, amount, currency))]
    else:
        transactions = _batch(entry, details, whole, currency, account)
    reference = reference_in(_text(entry, "AcctSvcrRef"))
    return StatementEntry(booked_on, value_on, currency, reference, tuple(transactions))


def _batch(
    entry: Element, details: list[Element], whole: BankTransaction, currency: str, account: str
) -> list[BankTransaction]:
    """Return an entry's transactions if they add up to it, and else the entry as one."""
    parts = []
    for detail in details:
        amount = _amount_in(detail, currency, "Amt", "AmtDtls/TxAmt/Amt", "AmtDtls/InstdAmt/Amt")
        if amount is not None:
            is_debit = (_text(detail, "CdtDbtInd") or _text(entry, "CdtDbtInd")).upper() == "DBIT"
            # Version 2 gives a part no sign, so there only its reason shows a reject among credits.
            is_debit |= not _text(detail, "CdtDbtInd") and _is_return(detail) and not all(map(_is_return, details))
            parts.append(
                _transaction(detail, whole._replace(amount=-amount if is_debit else amount), currency, account)
            )
    if parts and len(parts) == len(details):
        shortfall = sum(part.amount for part in parts) - whole.amount
        fees = [_charges(detail, currency) for detail in details]
        if not shortfall:
            return parts
        if shortfall == _charges(entry, currency) != sum(fees):  # for the whole batch
            fees = [*(Decimal(0) for _ in parts[1:]), shortfall]
        if shortfall == sum(fees):
            return [p._replace(amount=p.amount - fee, fee=fee) for p, fee in zip(parts, fees, strict=True)]
    ids = dict.fromkeys([*whole.batch_ids, *(each for detail in details[:20] for each in _batch_ids(detail))])
    text = one_line(" ".join([whole.text, *map(_remittance, details[:20])]))
    return [whole._replace(fee=_fee(entry, whole.amount, currency), batch_ids=tuple(ids), text=text)]


def _transaction(detail: Element, entry: BankTransaction, currency: str, account: str) -> BankTransaction:
    """Return a transaction. `entry` has its amount, and what the entry says of all its transactions."""
    is_return = entry.is_return or _is_return(detail)
    # A return names the parties as the first payment did, though not at every bank.
    side, other = ("Dbtr", "Cdtr") if (entry.amount > 0) != is_return else ("Cdtr", "Dbtr")
    if account and squeezed(_text(detail, f"RltdPties/{side}Acct/Id/IBAN")) == account:
        side = other
    sent = detail.find("AmtDtls/InstdAmt/Amt")
    own_text = _text(detail, "AddtlTxInf") or ("" if entry.is_batch else entry.text)
    return BankTransaction(
        entry.amount,
        _fee(detail, entry.amount, currency),
        reference_in(_text(detail, "Refs/AcctSvcrRef")),
        reference_in(_text(detail, "Refs/EndToEndId")),
        tuple(dict.fromkeys([*_batch_ids(detail), *entry.batch_ids])),
        one_line(_text(detail, f"RltdPties/{side}/Nm", f"RltdPties/{side}/Pty/Nm"), 140),
        iban_in(_text(detail, f"RltdPties/{side}Acct/Id/IBAN")),
        one_line(_remittance(detail) or own_text),
        "" if sent is None or sent.get("Ccy") == currency else one_line(f"{sent.text} {sent.get('Ccy')}", 40),
        is_return,
        one_line(_text(detail, "RtrInf/Rsn/Cd", "RtrInf/Rsn/Prtry"), 35),
    )


def _remittance(detail: Element) -> str:
    return " ".join(each.text or "" for path in _REMITTANCE for each in detail.iterfind(f"RmtInf/{path}"))


def _batch_ids(detail: Element) -> list[str]:
    return [found for tag in ("MsgId", "PmtInfId") if (found := reference_in(_text(detail, f"Refs/{tag}")))]


def _is_return(element: Element) -> bool:
    is_reversal = _text(element, "RvslInd").lower() in ("true", "1")
    code = _text(element, "BkTxCd/Domn/Fmly/SubFmlyCd")
    return is_reversal or code in _RETURN_CODES or bool(_text(element, "RtrInf/Rsn/Cd", "RtrInf/Rsn/Prtry"))


def _fee(element: Element, amount: Decimal, currency: str) -> Decimal:
    """Return the charges if the amount is after them. A bank may also name those that it books apart."""
    charges = _charges(element, currency)
    before = [_amount_in(element, currency, f"AmtDtls/{name}/Amt") for name in ("InstdAmt", "TxAmt")]
    said = {(each.text or "").strip() in ("true", "1") for each in element.iterfind("Chrgs/Rcrd/ChrgInclInd")}
    is_included = said == {True} or abs(amount + charges) in before
    return charges if is_included and (amount + charges) * amount > 0 else Decimal(0)


def _charges(element: Element, currency: str) -> Decimal:
    records = element.findall("Chrgs/Rcrd") or element.findall("Chrgs")
    amounts = [_amount_in(each, currency, "Amt", "TtlChrgsAndTaxAmt") for each in records]
    return sum(filter(None, amounts), Decimal(0))


def _amount_in(element: Element, currency: str, *paths: str) -> Decimal | None:
    found = [each for path in paths for each in element.iterfind(path) if each.get("Ccy", "").upper() == currency]
    return read_amount((found[0].text or "").strip().removeprefix("-")) if found else None


def _signed_amount(element: Element) -> Decimal:
    """Return an entry's or a balance's amount. A reversal's indicator already says which way the money went."""
    amount, side = read_amount(_required(element, "Amt")), _required(element, "CdtDbtInd").upper()
    if side not in ("CRDT", "DBIT"):
        raise BadValue("bank-bad-field", name="CdtDbtInd", value=one_line(side, 40))
    return amount if side == "CRDT" else -amount


def _day(name: str, text: str) -> date | None:
    try:
        day = date.fromisoformat(text[:10]) if text else None
    except ValueError:
        day = date.min
    if day and not 1970 < day.year < 2200:
        raise BadValue("bank-bad-field", name=name, value=one_line(text, 40))
    return day


def _text(element: Element, *paths: str) -> str:
    """Return the first text that there is at these paths. They differ between versions."""
    return next((text for path in paths if (text := element.findtext(path, "").strip())), "")


def _required(element: Element, *paths: str) -> str:
    if text := _text(element, *paths):
        return text
    raise BadValue("bank-field-missing", name=paths[-1])
