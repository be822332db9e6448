"""The journal as a DATEV Buchungsstapel: header EXTF 700, format version 13. No I/O."""

import re
from collections.abc import Iterable, Sequence
from datetime import date, datetime
from decimal import Decimal
from typing import NamedTuple

from csms.accounts.ledger import LedgerAccount
from csms.billing.invoices.vat import vat_on
from csms.billing.journal.numbering import JournalLine
from csms.billing.journal.vouchers import VoucherKind, percent_of
from csms.common.errors import Conflict
from csms.common.text import printable

_MAX_BOOKINGS, _MAX_NUMBER, _MAX_TEXT = 99_999, 36, 60
# Debtors' and creditors' numbers have one more digit.
_PERSONAL = LedgerAccount.DRIVER_RECEIVABLE, LedgerAccount.PEER_RECEIVABLE, LedgerAccount.PEER_PAYABLE
_WORDS: dict[VoucherKind, str] = {
    "invoice": "Rechnung",
    "bills": "Ladevorgänge",
    "payment": "Zahlung",
    "write-off": "Forderungsverlust",
    "settlement": "Abrechnung",
    "entry": "Buchung",
}
# A star marks a text, which is quoted even when it is empty.
_FIELDS = (
    "Umsatz (ohne Soll/Haben-Kz);*Soll/Haben-Kennzeichen;*WKZ Umsatz;Kurs;Basis-Umsatz;*WKZ Basis-Umsatz;Konto;"
    "Gegenkonto (ohne BU-Schlüssel);*BU-Schlüssel;Belegdatum;*Belegfeld 1;*Belegfeld 2;Skonto;*Buchungstext;"
    "Postensperre;*Diverse Adressnummer;Geschäftspartnerbank;Sachverhalt;Zinssperre;*Beleglink;"
    + "".join(f"*Beleginfo - Art {n};*Beleginfo - Inhalt {n};" for n in range(1, 9))
    + "*KOST1 - Kostenstelle;*KOST2 - Kostenstelle;Kost-Menge;*EU-Land u. UStID (Bestimmung);"
    "EU-Steuersatz (Bestimmung);*Abw. Versteuerungsart;Sachverhalt L+L;Funktionsergänzung L+L;"
    "BU 49 Hauptfunktionstyp;BU 49 Hauptfunktionsnummer;BU 49 Funktionsergänzung;"
    + "".join(f"*Zusatzinformation - Art {n};*Zusatzinformation- Inhalt {n};" for n in range(1, 21))
    + "Stück;Gewicht;Zahlweise;*Forderungsart;Veranlagungsjahr;Zugeordnete Fälligkeit;Skontotyp;*Auftragsnummer;"
    "*Buchungstyp;USt-Schlüssel (Anzahlungen);*EU-Land (Anzahlungen);Sachverhalt L+L (Anzahlungen);"
    "EU-Steuersatz (Anzahlungen);Erlöskonto (Anzahlungen);*Herkunft-Kz;*Buchungs GUID;KOST-Datum;"
    "*SEPA-Mandatsreferenz;Skontosperre;*Gesellschaftername;Beteiligtennummer;*Identifikationsnummer;"
    "*Zeichnernummer;Postensperre bis;*Bezeichnung SoBil-Sachverhalt;Kennzeichen SoBil-Buchung;Festschreibung;"
    "Leistungsdatum;Datum Zuord. Steuerperiode;Fälligkeit;*Generalumkehr (GU);Steuersatz;*Land;"
    "*Abrechnungsreferenz;BVV-Position;*EU-Land u. UStID (Ursprung);EU-Steuersatz (Ursprung);Abw. Skontokonto"
).split(";")
_EMPTY_ROW = {name.lstrip("*"): '""' * name.startswith("*") for name in _FIELDS}


class DatevClient(NamedTuple):
    """Whose books a file is for, as they are set up in DATEV."""

    consultant: int
    client: int
    fiscal_year_start: int
    account_length: int


class _Booking(NamedTuple):
    amount: Decimal
    debit: str
    credit: str
    key: str = ""


def datev_batch(lines: Sequence[JournalLine], client: DatevClient, last_day: date, made_at: datetime) -> bytes:
    """Return the file for the month with this last day. Raises `Conflict` for what the format cannot hold."""
    _check(lines, client.account_length)
    rows = [_row(line, booking) for line in lines for booking in _bookings(line) if booking.amount]
    if len(rows) > _MAX_BOOKINGS:
        raise Conflict("datev-too-long", most=_MAX_BOOKINGS)
    text = "".join(f"{row}\r\n" for row in (_header(client, last_day, made_at), ";".join(_EMPTY_ROW), *rows))
    return text.encode("cp1252", "replace")


def _check(lines: Sequence[JournalLine], length: int) -> None:
    if foreign := {line.voucher.currency for line in lines} - {"EUR"}:
        raise Conflict("datev-only-euros", currencies=sorted(foreign))
    numbers = {(line.amounts.debit, line.debit) for line in lines} | {(ln.amounts.credit, ln.credit) for ln in lines}
    numbers |= {(LedgerAccount.VAT_CHARGED, line.vat_account) for line in lines if line.vat_account}
    longest = dict.fromkeys((*_PERSONAL, LedgerAccount.SETTLEMENTS), length + 1)
    wrong = {n for account, n in numbers if not re.fullmatch(rf"[0-9]{{{length},{longest.get(account, length)}}}", n)}
    if wrong:
        raise Conflict("datev-wrong-numbers", numbers=sorted(wrong)[:10], digits=length)
    if wrong := {_key(line) for line in lines if not re.fullmatch("[0-9]{0,4}", _key(line))}:
        raise Conflict("datev-wrong-codes", codes=sorted(wrong))


def _key(line: JournalLine) -> str:
    """Return the BU key. An automatic account takes none."""
    return "" if line.automatic else line.code


def _bookings(line: JournalLine) -> Iterable[_Booking]:
    """Return a line's gross amount, from which DATEV works out the VAT, and any cents by which ours differs."""
    amounts = line.amounts
    if not amounts.taxed:
        return [_Booking(amounts.net, line.debit, line.credit)]
    theirs = vat_on(amounts.net, percent_of(amounts.rate), "EUR")
    sides = (line.debit, line.vat_account) if amounts.taxed == amounts.credit else (line.vat_account, line.credit)
    return [_Booking(amounts.net + theirs, line.debit, line.credit, _key(line)), _Booking(amounts.vat - theirs, *sides)]


def _row(line: JournalLine, booking: _Booking) -> str:
    voucher, amount, debit, credit = line.voucher, booking.amount, booking.debit, booking.credit
    if line.amounts.taxed == line.amounts.debit:  # the key belongs to the contra account
        amount, debit, credit = -amount, credit, debit
    number = re.sub(r"[^A-Za-z0-9$&%*+/-]", "-", voucher.number)[-_MAX_NUMBER:].lstrip("+-")
    # People open these files in spreadsheets too, so nothing after a separator may begin a formula.
    text = re.sub(r'[,;](?=[\s"]*[=+@-])', " ", f"{_WORDS[voucher.kind]} {printable(voucher.name)}")
    cells = {
        "Umsatz (ohne Soll/Haben-Kz)": f"{abs(amount):.2f}".replace(".", ","),
        "Soll/Haben-Kennzeichen": '"S"' if amount > 0 else '"H"',
        "WKZ Umsatz": '"EUR"',
        "Konto": debit,
        "Gegenkonto (ohne BU-Schlüssel)": credit,
        "BU-Schlüssel": f'"{booking.key}"',
        "Belegdatum": f"{line.day:%d%m}",
        "Belegfeld 1": f'"{number}"',
        "Buchungstext": '"{}"'.format(text[:_MAX_TEXT].strip().replace('"', '""')),
        "Festschreibung": "0",  # left empty, it would lock the batch against the accountant's changes
    }
    return ";".join((_EMPTY_ROW | cells).values())


def _header(client: DatevClient, last_day: date, made_at: datetime) -> str:
    year_start = date(last_day.year - (last_day.month < client.fiscal_year_start), client.fiscal_year_start, 1)
    return (
        f'"EXTF";700;21;"Buchungsstapel";13;{made_at:%Y%m%d%H%M%S}000;;"RE";"fairamp";"";'
        f"{client.consultant};{client.client};{year_start:%Y%m%d};{client.account_length};"
        f'{last_day:%Y%m}01;{last_day:%Y%m%d};"Laden {last_day:%m/%Y}";"";1;0;0;"EUR";;"";;;"";;;"";""'
    )
