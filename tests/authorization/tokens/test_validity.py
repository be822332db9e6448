async def test_a_day_and_a_time_without_an_offset_are_the_providers(alpha):
    await alpha.run("provider set", timezone="Asia/Tokyo")
    token = await alpha.run("token add", id="T0", valid_from="2030-01-31 08:00", valid_until="2030-01-31")
    assert (token["valid_from"], token["valid_until"]) == ("2030-01-30T23:00:00Z", "2030-01-31T15:00:00Z")
    assert (await alpha.run("token set", id="T0", valid_until="2030-02-01"))["valid_until"] == "2030-02-01T15:00:00Z"
    grant = await alpha.run("priority grant", token="T0", level=1, valid_until="2030-02-01T12:00:00+01:00")
    assert grant["valid_until"] == "2030-02-01T11:00:00Z"
    assert (await alpha.run("priority report", to="2030-01-31"))["until"] == "2030-01-31T15:00:00Z"
