"""The payment reference on an invoice: a creditor reference (ISO 11649), which SEPA banks check and pass on whole."""

from stdnum.iso7064 import mod_97_10


def payment_reference(owner_id: int, serial: int) -> str:
    """Return the reference for an owner's invoice with this serial number."""
    digits = f"{owner_id}{serial:07}"
    return f"RF{mod_97_10.calc_check_digits(f'{digits}RF')}{digits}"
