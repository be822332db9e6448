from datetime import datetime

import pytest
from aiohttp.test_utils import TestServer

from tests.support.money import charge, picked
from tests.support.provider import Refused, upload
from tests.support.servers.ocpi_partner import Partner
from tests.support.waiting import until


async def books(provider):
    return sorted(picked(await provider.run("invoice list"), "number", "amount", "owed", "state"))


async def export(provider, peer):
    return upload(await provider.download("peer export", id=peer), "books.json")


async def test_host_and_home_each_agree_with_the_other_again(alpha, beta, wire, backed_up, set_back, clock):
    async def guest(wh):
        await charge(charger, "BETA*T0", wh, clock.stamp(60), clock.stamp())

    async def agreed(*states):
        await until(lambda: alpha.column("invoice list", "state"), [*states][::-1])
        await until(lambda: books(beta), await books(alpha))
        assert await beta.run("peer reconcile", id="ALPHA") == []
        (host,), (home,) = await alpha.run("peer balance", id="BETA"), await beta.run("peer balance", id="ALPHA")
        assert host["receivable"] == home["payable"]

    await alpha.yard(per_kwh="0.25")
    await beta.yard()
    await alpha.pair(beta)
    charger = await wire()
    await guest(1000)
    await until(lambda: beta.column("invoice list", "state"), ["accepted"])
    await alpha.run("peer set", id="BETA", invoicing="monthly")
    await guest(2000)  # waits for its invoice
    await charger.start("BETA*T0")  # is running
    of_host, of_home = await backed_up(alpha), await backed_up(beta)

    await charger.stop(5000)
    await guest(8000)
    await alpha.run("invoice issue", peer="BETA")
    await alpha.run("invoice credit", id=1, all=True)
    await until(lambda: beta.column("invoice list", "state"), ["credited", "accepted", "credited"])
    (second,) = [each["id"] for each in await beta.run("invoice list") if each["state"] == "accepted"]
    await beta.run("invoice pay", id=second, reference="transfer 1", amount="1.00")
    await until(lambda: alpha.column("invoice list", "owed"), ["0.00", "3.20", "0.00"])
    whole, owed_by_driver = await books(alpha), (await beta.run("driver show", name="Driver 0"))["balances"]

    await set_back(alpha, of_host)
    assert await alpha.run("invoice issue", peer="BETA") == []
    file = await export(beta, "ALPHA")
    with pytest.raises(Refused, match="has ALPHA's books with BETA"):
        await alpha.run("peer recover", id="BETA", file=await export(alpha, "BETA"))
    planned = await alpha.run("peer recover", id="BETA", file=file, dry_run=True)
    assert picked(planned, "kind", "amount") == [("invoice", "4.20"), ("payment", "1.00"), ("invoice", "-0.30")]
    assert await alpha.run("peer recover", id="BETA", file=file) == planned
    assert await alpha.run("peer recover", id="BETA", file=file) == []
    assert await books(alpha) == whole

    await set_back(beta, of_home)
    await beta.run("peer recover", id="ALPHA", file=await export(alpha, "BETA"))
    await agreed("credited", "accepted", "credited")
    assert (await beta.run("driver show", name="Driver 0"))["balances"] == owed_by_driver

    await charger.connect()
    await guest(3000)
    (new,) = await alpha.run("invoice issue", peer="BETA")
    assert (new["amount"], new["number"] in [number for number, *_ in whole]) == ("0.90", False)
    await agreed("credited", "accepted", "credited", "accepted")


@pytest.mark.slow
async def test_an_ocpi_peer_gets_our_objects_as_they_were_at_the_backup(alpha, stack, backed_up, set_back):
    def pushed():
        """Whether the card is valid in the latest version that the peer has."""
        tokens = [each.body for each in partner.requests if each.module == "tokens"]
        return [each["valid"] for each in sorted(tokens, key=lambda x: datetime.fromisoformat(x["last_updated"]))][-1:]

    partner = Partner(alpha, "PARTNER", interfaces=[("tokens", "RECEIVER")])
    partner.url = str((await stack.enter_async_context(TestServer(partner.app))).make_url("/"))
    await alpha.run("provider set", country="DE", party_id="ALP")
    await partner.register()
    await alpha.run("token add", id="T0", driver="Ann")
    await until(pushed, [True])
    backup = await backed_up(alpha)
    await alpha.run("token block", id="T0")
    await until(pushed, [False])
    await set_back(alpha, backup)
    await until(pushed, [True])
