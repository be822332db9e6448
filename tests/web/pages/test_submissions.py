from csms.web.pages.generic import outcomes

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


async def test_a_form_that_met_a_fault_is_refused_at_once_when_repeated(alpha, user, clock, monkeypatch, caplog):
    visitor, path = await user(), "/do/group.add"
    form = (await visitor.get(path)).form | {"name": "staff"}
    monkeypatch.setattr(outcomes, "toast", None)
    assert (await visitor.post(path, **form)).status == 500
    caplog.clear()
    sent_at, again = clock.now(), await visitor.post(path, **form)
    assert (again.status, "was sent already" in again.text) == (409, True)
    assert (clock.now() - sent_at).total_seconds() < 60


async def test_a_double_click_keeps_its_confirmation(user):
    visitor, path = await user(), "/do/group.add"
    form = (await visitor.get(path)).form | {"name": "staff"}
    first, second = [(await visitor.post(path, **form)).headers["Set-Cookie"] for _ in range(2)]
    assert first == second
    assert "staff" in second


async def test_the_address_of_a_result_gets_into_no_later_page(alpha, user, clock):
    await alpha.run("driver add", name="Flat 12")
    visitor = await user()
    result = (await visitor.post(LINK, **(await visitor.get(LINK)).form)).headers["Location"]
    await clock.jump(11 * 60)
    page = await visitor.get(result)
    second = (await visitor.post(result, **page.form)).headers["Location"]
    assert second != result
    assert "done=" not in page.html + (await visitor.get(second)).html


async def test_a_sign_in_never_leads_to_an_address_that_only_takes_forms(new_visitor):
    for path in ("/language", "/sign-out"):
        assert (await new_visitor().post(path)).headers["Location"] == "/sign-in"
