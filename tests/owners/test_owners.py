import pytest

from tests.support.provider import PASSWORD, Refused


async def test_names_are_each_owners_own_and_the_staff_must_say_whose(alpha):
    await alpha.run("tariff add", name="day", currency="EUR", per_kwh="0.30")
    for owner in ("elm", "oak"):
        await alpha.run("owner add", name=owner, legal_name=f"{owner} ltd")
        await alpha.run("site add", name=f"{owner}-yard", owner=owner, tariff="day", timezone="Europe/Oslo")
        await alpha.run("charger add", id=f"{owner}-1", site=f"{owner}-yard", password=PASSWORD)
        await alpha.run("driver add", name="Flat 12", owner=owner, group=["staff"])
        await alpha.run("driver add", name=f"{owner}-only", owner=owner)
        await alpha.run("token add", id=f"{owner}-a", driver="Flat 12", owner=owner)
        await alpha.run("token add", id=f"{owner}-b", driver=f"{owner}-only")
    elm = (await alpha.run("key add", name="k", role="admin", owner="elm"))["key"]
    assert await alpha.column("token list", "id", api_key=elm) == ["elm-a", "elm-b"]
    assert await alpha.column("site list", "tariff", api_key=elm) == ["day"]
    assert (await alpha.run("provider show", api_key=elm))["legal_name"] == "elm ltd"
    assert (await alpha.run("driver set", name="oak-only", reference="7"))["reference"] == "7"
    with pytest.raises(Refused, match="say which with --owner"):
        await alpha.run("driver show", name="Flat 12")
    with pytest.raises(Refused, match="not this owner's"):
        await alpha.run("tariff set", api_key=elm, name="day", per_kwh="0")

    await alpha.run("site set", name="oak-yard", owner="elm")
    await alpha.run("driver set", name="oak-only", owner="elm")
    assert await alpha.column("charger list", "id", api_key=elm) == ["elm-1", "oak-1"]
    assert await alpha.column("token list", "id", api_key=elm) == ["elm-a", "elm-b", "oak-b"]
