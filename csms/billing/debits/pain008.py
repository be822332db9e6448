"""Writing a direct debit file: ISO 20022 pain.008.001.08, as the EPC's guidelines for SEPA Core narrow it. No I/O."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from csms.billing.debits import sepa
from csms.billing.debits.planning import CollectionTerms, PlannedDebit

_NAMESPACE = "urn:iso:std:iso:20022:tech:xsd:pain.008.001.08"

Batch = Mapping[str, PlannedDebit]  # by end-to-end id. All are for one day


def write_file(
    message_id: str, at: datetime, creditor: str, terms: CollectionTerms, batches: Mapping[str, Batch]
) -> bytes:
    """Return the XML for some batches, which are given by their payment-information ids."""
    document, name = Element("Document", xmlns=_NAMESPACE), sepa.plain_text(creditor, 70)
    message = _add(document, "CstmrDrctDbtInitn")
    header = _add(message, "GrpHdr")
    _add(header, "MsgId", message_id)
    _add(header, "CreDtTm", at.isoformat(timespec="seconds"))
    _add_totals(header, [debit for batch in batches.values() for debit in batch.values()])
    _add(header, "InitgPty/Nm", name)
    for batch_id, batch in batches.items():
        _add_batch(_add(message, "PmtInf"), batch_id, batch, name, terms)
    indent(document)
    return b'<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(document) + b"\n"


def _add_batch(block: Element, batch_id: str, batch: Batch, creditor: str, terms: CollectionTerms) -> None:
    debits = [*batch.values()]
    _add(block, "PmtInfId", batch_id)
    _add(block, "PmtMtd", "DD")
    _add_totals(block, debits)
    kind = _add(block, "PmtTpInf")
    _add(kind, "SvcLvl/Cd", "SEPA")
    _add(kind, "LclInstrm/Cd", "CORE")
    _add(kind, "SeqTp", "RCUR")  # since 2016, also right for a mandate's first debit
    _add(block, "ReqdColltnDt", debits[0].collect_on.isoformat())
    _add(block, "Cdtr/Nm", creditor)
    _add(block, "CdtrAcct/Id/IBAN", terms.iban)
    _add_bank(block, "CdtrAgt", None)
    _add(block, "ChrgBr", "SLEV")
    _add_creditor_id(block, "CdtrSchmeId", terms.creditor_id)
    for end_to_end_id, debit in batch.items():
        _add_debit(_add(block, "DrctDbtTxInf"), end_to_end_id, debit, terms)


def _add_debit(entry: Element, end_to_end_id: str, debit: PlannedDebit, terms: CollectionTerms) -> None:
    debtor, invoice = debit.debtor, debit.invoice
    assert debtor.iban
    _add(entry, "PmtId/EndToEndId", end_to_end_id)
    _add(entry, "InstdAmt", f"{debit.amount:.2f}").set("Ccy", "EUR")
    _add_mandate(_add(entry, "DrctDbtTx/MndtRltdInf"), debit)
    _add_bank(entry, "DbtrAgt", debtor.bic if (needs_address := sepa.needs_address(debtor.iban, terms.iban)) else None)
    party = _add(entry, "Dbtr")
    _add(party, "Nm", sepa.plain_text(debtor.legal_name or debtor.name, 70) or invoice.payment_reference)
    if needs_address and (address := sepa.postal_address(debtor.address, debtor.country)):
        place = _add(party, "PstlAdr")
        _add(place, "PstCd", address.postcode)
        _add(place, "TwnNm", address.town)
        _add(place, "Ctry", address.country)
        for line in address.lines:
            _add(place, "AdrLine", line)
    _add(entry, "DbtrAcct/Id/IBAN", debtor.iban)
    _add(entry, "RmtInf/Ustrd", sepa.debit_text(invoice.number, invoice.payment_reference))


def _add_mandate(mandate: Element, debit: PlannedDebit) -> None:
    _add(mandate, "MndtId", debit.debtor.mandate)
    _add(mandate, "DtOfSgntr", str(debit.debtor.mandate_date))
    if debit.has_new_iban or debit.former_creditor_id:
        _add(mandate, "AmdmntInd", "true")
        details = _add(mandate, "AmdmntInfDtls")
        if debit.former_creditor_id:
            _add_creditor_id(details, "OrgnlCdtrSchmeId", debit.former_creditor_id)
        if debit.has_new_iban:
            _add(details, "OrgnlDbtrAcct/Id/Othr/Id", "SMNDA")  # same mandate, new debtor account


def _add_totals(parent: Element, debits: Sequence[PlannedDebit]) -> None:
    _add(parent, "NbOfTxs", str(len(debits)))
    _add(parent, "CtrlSum", f"{sum(debit.amount for debit in debits):.2f}")


def _add_bank(parent: Element, tag: str, bic: str | None) -> None:
    _add(parent, f"{tag}/FinInstnId/{'BICFI' if bic else 'Othr/Id'}", bic or "NOTPROVIDED")


def _add_creditor_id(parent: Element, tag: str, creditor_id: str) -> None:
    other = _add(parent, f"{tag}/Id/PrvtId/Othr")
    _add(other, "Id", creditor_id)
    _add(other, "SchmeNm/Prtry", "SEPA")


def _add(parent: Element, path: str, text: str | None = None) -> Element:
    for tag in path.split("/"):
        parent = SubElement(parent, tag)
    parent.text = text
    return parent
