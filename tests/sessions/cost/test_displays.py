import gettext
from decimal import Decimal

from babel import Locale

from csms.common.messages import Message
from csms.languages.displays import display_text, language_tag
from csms.languages.language import Language, load_language
from tests.support.clients.wire import agree
from tests.support.waiting import until


def shown(charger):
    return [each["message"]["message"] for each in charger.sent("SetDisplayMessage")]


async def test_a_known_driver_reads_their_own_language_and_others_the_providers(alpha, gamma, wire):
    await alpha.yard(2, per_kwh="0.30")
    await alpha.run("provider set", language="nl")
    await alpha.run("driver set", name="Driver 0", language="de")
    charger = await wire("CP0", "2.0.1")

    async def told(token):
        return (await charger.call("Authorize", {"idToken": charger.id_token(token)}))["idTokenInfo"]

    for token, language, own in [("T0", "de", "de"), ("T1", "nl", None), ("GAMMA*U1", "nl", None)]:
        info = await told(token)
        assert (info["personalMessage"]["language"], info.get("language1")) == (language, own)
        assert "0,36 EUR" in info["personalMessage"]["content"]
    await alpha.run("token block", id="T0")
    assert await told("T0") == {"status": "Blocked", "language1": "de"}


async def test_a_change_of_the_providers_language_reaches_the_display(alpha, wire):
    await alpha.yard(per_kwh="0.30")
    charger = await wire("CP0", "2.1")
    await until(lambda: shown(charger)[-1:], [{"format": "ASCII", "content": "0.36 EUR a kWh", "language": "en"}])
    await alpha.run("provider set", language="de")
    await until(lambda: shown(charger)[-1]["language"], "de", seconds=10)
    assert shown(charger)[-1]["content"] == "0,36 EUR pro kWh"


async def test_a_charger_that_lacks_the_language_still_gets_the_text(alpha, wire):
    def answer(action, payload):
        is_tagged = action == "SetDisplayMessage" and "language" in payload["message"]["message"]
        return (3, {"status": "LanguageNotSupported"}) if is_tagged else agree(action, payload)

    await alpha.yard(per_kwh="0.30")
    charger = await wire("CP0", "2.1", answer=answer)
    await until(lambda: shown(charger)[-1:], [{"format": "ASCII", "content": "0.36 EUR a kWh"}])


def test_letters_stay_and_signs_become_plain():
    class French(gettext.NullTranslations):
        def pgettext(self, context, text):
            return "{amount} l\u2019heure à l\u2019arrêt\u202f!" if context == "tariff-per-hour-idle" else text

    french = Language("fr", Locale.parse("fr"), French())
    amount = Message("tariff-amount", number=Decimal("-1200.50"), currency="EUR")
    assert display_text(Message("tariff-per-hour-idle", amount=amount), french) == (
        "-1200,50 EUR l'heure à l'arrêt !",
        "fr",
    )


def test_texts_and_tags_fit_their_fields():
    prices = [Message("tariff-per-kwh", amount="1 EUR")] * 100
    assert (
        display_text(Message("tariff-price-list", prices=prices), load_language("en")).content
        == "1 EUR a kWh; " * 39 + "..."
    )
    assert len(display_text(Message.of("x" * 600), load_language("en")).content) == 512
    assert [*map(language_tag, ["pt_BR", "zh_Hant_TW"])] == ["pt-BR", "zh"]


async def test_a_waiting_drivers_notice_is_in_their_language(alpha, wire, clock):
    await alpha.yard(2, limit_amps=6, policy="fcfs")
    await alpha.run("driver set", name="Driver 1", language="fr")
    for n in range(2):
        await (charger := await wire(f"CP{n}", "2.0.1")).start(f"T{n}", at=clock.stamp())
        await clock.sleep(10)
    await until(lambda: {each["language"] for each in shown(charger)}, {"fr"})
