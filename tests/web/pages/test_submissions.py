LINK = "/do/driver.link?name=Flat+12"


async def test_a_result_is_shown_for_a_while_only_to_its_sender_and_is_not_stored_readably(alpha, user, clock):
    await alpha.run("driver add", name="Flat 12")
    sender, other = await user(), await user("other")
    form = (await sender.get(LINK)).form
    result = (await sender.post(LINK, **form)).headers["Location"]
    assert (await sender.post(LINK, **form)).headers["Location"] == result
    assert "/me/link/" in (await sender.get(result)).text
    assert "/me/link/" not in (await other.get(result)).text
    assert b"/me/link/" not in await alpha.db.fetchval("select answer from form_submissions")

    await clock.jump(11 * 60)
    assert "/me/link/" not in (await sender.get(result)).text
    assert (await alpha.column("audit list", "operation")).count("driver link") == 1


async def test_a_refused_form_is_not_carried_out_by_a_reload_but_a_changed_one_is_new(alpha, user):
    await alpha.run("group add", name="staff")
    visitor, path = await user(), "/do/group.add"
    form = (await visitor.get(path)).form | {"name": "staff"}
    assert (await visitor.post(path, **form)).status == 409
    await alpha.run("group remove", name="staff")
    assert (await visitor.post(path, **form)).status == 409
    assert (await visitor.post(path, **form | {"name": "guests"})).status == 303
    assert await alpha.column("group list", "name") == ["guests"]


async def test_a_form_whose_answer_was_lost_is_not_carried_out_again(alpha, user, clock):
    await alpha.run("driver add", name="Flat 12")
    visitor = await user()
    form = (await visitor.get(LINK)).form
    await visitor.post(LINK, **form)
    await alpha.db.execute("update form_submissions set answer = null")  # as after a crash
    again = await visitor.post(LINK, **form)
    assert (again.status, "was sent already" in again.text) == (409, True)
    assert (await alpha.column("audit list", "operation")).count("driver link") == 1
