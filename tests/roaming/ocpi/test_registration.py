async def test_two_servers_register(linked):
    alpha, beta = linked
    assert (await alpha.run("peer check", id="BETA"))["problems"] is not None
    print(await beta.run("peer rotate", id="ALPHA"), await alpha.run("peer show", id="BETA"))
    assert (await alpha.run("peer show", id="BETA"))["parties"] == ["NL*BET CPO", "NL*BET EMSP"]


async def test_a_partner_registers(alpha, partner):
    assert (await alpha.run("peer check", id="PARTNER"))["works"]
