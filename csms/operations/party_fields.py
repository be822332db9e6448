"""The kinds of value that describe a seller or a payer: a country, a bank account, and the ids of a direct debit.

Each may be empty, for none.
"""

import functools
import re
from typing import Annotated

from babel import Locale
from pydantic import AfterValidator
from stdnum import bic, iban
from stdnum.eu import at_02

from csms.common.errors import BadValue
from csms.operations.fields import Text

_NAMED_IN = ("en", "de", "nl", "nb", "fr", "da", "sv")
_NO_COUNTRIES = {"EU", "EZ", "QO", "UN", "XA", "XB", "ZZ", "AC", "CP", "CQ", "DG", "EA", "IC", "TA"}  # not in ISO 3166


@functools.cache
def _country_codes(language: str) -> dict[str, str]:
    names = {code: name for code, name in Locale(language).territories.items() if code.isalpha()}
    return {text.lower(): code for code in names.keys() - _NO_COUNTRIES for text in (code, names[code])}


def _country(text: str) -> str:
    for language in _NAMED_IN:
        if code := _country_codes(language).get(text.lower()):
            return code
    raise BadValue("not-a-country")


def _iban(text: str) -> str:
    # Some countries' own checks go by a list of banks, which a new bank would fail.
    if not text.isascii() or not iban.is_valid(text, check_country=False):
        raise BadValue("not-an-iban")
    return str(iban.compact(text))


def _bic(text: str) -> str:
    if not text.isascii() or not bic.is_valid(text):
        raise BadValue("not-a-bic")
    return str(bic.compact(text))


def _creditor_id(text: str) -> str:
    if not re.fullmatch(r"[A-Z]{2}\d\d[A-Z\d]{4,31}", compact := at_02.compact(text), re.ASCII) or not at_02.is_valid(
        compact
    ):
        raise BadValue("not-a-creditor-id")
    return str(compact)


def _mandate(text: str) -> str:
    if not re.fullmatch(r"(?!/)(?!.*//)[A-Za-z0-9/?:().,'+ -]{1,35}(?<!/)", text):
        raise BadValue("not-a-mandate-id")
    return text


Country = Annotated[Text, AfterValidator(lambda text: text and _country(text))]
Iban = Annotated[Text, AfterValidator(lambda text: text and _iban(text))]
Bic = Annotated[Text, AfterValidator(lambda text: text and _bic(text))]
CreditorId = Annotated[Text, AfterValidator(lambda text: text and _creditor_id(text))]
MandateId = Annotated[Text, AfterValidator(lambda text: text and _mandate(text))]
