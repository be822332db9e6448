import pytest

from csms.web.pages.framework.security import local_path

PASSWORD = "five horses on a roof"


async def test_a_link_sets_the_password_once_and_the_password_signs_in_and_out(alpha, new_visitor):
    link, visitor = (await alpha.run("user add", name="keeper", role="viewer"))["link"], new_visitor()
    await visitor.get(link)
    assert "differ" in (await visitor.post(link, password=PASSWORD, again="another")).text
    assert (await visitor.post(link, password=PASSWORD, again=PASSWORD)).status == 303
    assert (await visitor.get(link)).status == 404

    visitor = new_visitor()
    door = (await visitor.get("/chargers?search=a%26b")).headers["Location"]
    await visitor.get(door)
    refused = await visitor.post(door, name="keeper", password="a wrong guess")
    assert "is wrong" in refused.text
    assert "a wrong guess" not in refused.html
    entered = await visitor.post(door, name="keeper", password=PASSWORD)
    assert entered.headers["Location"] == "/chargers?search=a%26b"
    assert {"HttpOnly", "SameSite=Lax"} <= {*entered.headers["Set-Cookie"].split("; ")}

    cookie = {"Cookie": entered.headers["Set-Cookie"].partition(";")[0]}
    assert (await visitor.get("/chargers")).status == 200
    await visitor.post("/sign-out")
    assert (await new_visitor().get("/chargers", headers=cookie)).status == 303


async def test_behind_https_a_cookie_is_bound_to_it_and_to_the_host(new_visitor):
    cookie = (await new_visitor().get("/sign-in", headers={"X-Forwarded-Proto": "https"})).headers["Set-Cookie"]
    assert cookie.startswith("__Host-")
    assert {"Secure", "Path=/"} <= {*cookie.split("; ")}


@pytest.mark.parametrize("given", ["//example.org", "/\\example.org", "https://example.org", "/\t/example.org", None])
def test_a_return_address_cannot_lead_elsewhere(given):
    assert local_path(given, "/") == "/"


async def test_a_drivers_link_lasts_until_it_is_replaced_or_revoked(alpha, driver):
    await alpha.run("driver add", name="Flat 1")
    first, second = await driver("Flat 1"), await driver("Flat 1")
    assert [(await each.get("/me/")).status for each in (first, second)] == [403, 200]
    assert await alpha.column("driver tokens", "kind", name="Flat 1") == ["app"]
    await alpha.run("driver unlink", name="Flat 1")
    assert (await second.get("/me/")).status == 403
