import re

from tests.support.money import charge


async def test_each_statement_is_in_its_drivers_language_unless_one_is_asked_for(alpha, wire, clock):
    async def sheets(**fields):
        page = (await alpha.download("month print", **fields)).decode().replace("\xa0", " ")
        return re.findall(r'<article lang="(\w+)">(.*?)</article>', page, re.S)

    details = {"legal_name": "Alpha AS", "address": "Road 1", "vat_id": "NO1"}
    await alpha.run("provider set", name="Solsiden", language="nl", **details)
    await alpha.yard(2, per_kwh="0.25")
    await alpha.run("driver set", name="Driver 0", language="de")
    for n in range(2):
        await charge(await wire(f"CP{n}"), f"T{n}", 4000, clock.stamp(60), clock.stamp())
    (first, german), (second, dutch) = await sheets()
    assert (first, second) == ("de", "nl")
    assert "1,20 €" in german
    assert "€ 1,20" in dutch
    assert "Solsiden" in german
    for code, sheet in await sheets(language="en"):
        assert (code, "€1.20" in sheet, "connector 1" in sheet) == ("en", True, True)
