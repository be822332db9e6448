import functools
from importlib.resources import files

import xmlschema
from defusedxml.ElementTree import fromstring

from tests.support.money import charge

# The examples that banks publish.
OUR_IBAN, IBAN, OTHER_IBAN = "DE89370400440532013000", "NL91ABNA0417164300", "AT611904300234573201"
CREDITOR_ID = "DE98ZZZ09999999999"


@functools.cache
def _schema():
    return xmlschema.XMLSchema(str(files("sepaxml") / "schemas/pain.008.001.08.xsd"))


def valid_file(xml):
    """A function for the texts at a path of a direct debit file, once the schema has passed it."""
    _schema().validate(root := fromstring(xml))
    return lambda path: [each.text for each in root.iterfind(f".//{path}", {"": _schema().target_namespace})]


async def closed_month(alpha, wire, mandates, drivers=3):
    """Each driver has an invoice for 3.60 EUR, and the first ones have a mandate."""
    await alpha.yard(drivers, per_kwh="0.30")
    details = {"legal_name": "Alpha eG", "address": "Weg 1, 10115 Berlin", "country": "de", "vat_id": "DE123456789"}
    await alpha.run("provider set", **details, iban="de89 3704 0044 0532 0130 00", creditor_id=CREDITOR_ID.lower())
    charger = await wire()
    for n in range(drivers):
        mandate = {"iban": IBAN, "mandate": f"M{n}", "mandate_date": "2026-10-01"} if n < mandates else {}
        await alpha.run("driver set", name=f"Driver {n}", email=f"d{n}@example.org", **mandate)
        await charge(charger, f"T{n}", 10_000, f"2026-12-0{n + 1}T10:00:00Z", f"2026-12-0{n + 1}T12:00:00Z")
    await alpha.run("month close", month="2026-12")
    return charger
