import ssl
from datetime import UTC, datetime, timedelta

import pytest
from aiosmtpd.smtp import AuthResult
from cryptography.fernet import Fernet

from csms.common.errors import Invalid, Unavailable
from csms.common.messages import Message
from csms.db.outbox import OutboxMessage, post
from csms.db.pool import transaction
from csms.db.secrets.vault import Vault
from csms.events.alert_types import AlertType
from csms.events.alerts import sync_alerts
from csms.events.log import Event, EventType, append
from csms.languages.language import load_language
from csms.notifications import digests, mail
from csms.notifications.digests import AlertChange
from csms.notifications.mail import Mail, Mailer
from csms.settings import Settings, load_settings
from tests.support.provider import Refused
from tests.support.servers.certificates import self_signed
from tests.support.waiting import until

SENDER = "Estate charging <csms@example.org>"


@pytest.fixture
async def settings_of_alpha(inbox, stack):
    return await inbox.settings(stack, SENDER)


async def after_minutes(alpha, minutes, probe, expected):
    await alpha.clock.jump(minutes * 60)
    await until(probe, expected, seconds=600)


async def test_a_sites_outage_is_one_message_and_its_end_another(alpha, wire, inbox):
    await alpha.yard(3)
    await alpha.run("site add", name="other")
    for name, fields in [("boss", {}), ("here", {"site": ["yard"]}), ("there", {"site": ["other"]})]:
        await alpha.run("user add", name=name, role="viewer", email=f"{name}@example.org", alerts=True, **fields)
    await alpha.run("user add", name="quiet", role="admin", email="quiet@example.org")
    chargers = [await wire(f"CP{n}") for n in range(3)]

    async def open_alerts():
        return len(await alpha.run("alert list"))

    for charger in chargers:
        await charger.drop()
    await until(lambda: alpha.column("charger list", "online"), [False] * 3)
    await alpha.db.execute("update chargers set online_changed_at = online_changed_at + (id - 1) * interval '90 s'")
    await after_minutes(alpha, 3, open_alerts, 1)
    await after_minutes(alpha, 3, open_alerts, 3)
    assert inbox.messages == []
    outage = [(f"{name}@example.org", "yard: charger offline (3)") for name in ("boss", "here")]
    await after_minutes(alpha, 5, inbox.headings, outage)
    assert all(f"CP{n}: it is not connected" in inbox.messages[0].get_content() for n in range(3))

    inbox.messages.clear()
    await alpha.db.execute("update chargers set online = true")
    await after_minutes(alpha, 0, open_alerts, 0)
    await after_minutes(alpha, 5, inbox.headings, [(to, "yard: cleared: charger offline (3)") for to, _ in outage])
    assert await alpha.db.fetchval("select count(*) from alerts where told = 'cleared'") == 3


def test_when_alerts_are_due_and_how_they_read():
    start = datetime(2027, 1, 1, tzinfo=UTC)

    def change(condition, minute, subject="CP1", cleared_at=None):
        opened_at = start + timedelta(minutes=minute)
        return AlertChange(1, condition, subject, Message.of("text"), opened_at, cleared_at, was_mailed=False)

    def first_due(changes, last_urgent_at=None):
        moments = [start + timedelta(minutes=minute) for minute in range(30)]
        due = (now for now in moments if digests.is_due([c for c in changes if c.at <= now], now, last_urgent_at))
        return next(due).minute

    trickle = [change("charger-offline", minute, f"CP\n{minute}") for minute in range(25)]
    assert (first_due(trickle[:3]), first_due(trickle)) == (7, 15)
    overload = [*trickle, change("overload", 0)]
    assert (first_due(overload), first_due(overload, start)) == (1, 5)
    assert [change(name, 0, cleared_at=start).is_news(start) for name in ("overload", "stale-meter")] == [True, False]
    subject, text = digests.compose(load_language("en"), "yard", overload, digests.ZoneInfo("Europe/Oslo"), "http://x/")
    assert subject == "yard: overload (CP1), charger offline (25)"
    assert "- 1 Jan 2027 01:09, charger offline, CP\\n9: text\n- and 15 more" in text


def test_each_type_of_alert_has_a_name_for_digests():
    names = {each: each.replace("-", " ") for each in AlertType} | {
        AlertType.BUILDING_OVERLOAD: "building over its fuse",
        AlertType.CAP_INPUT_FAILS: "no signal from the grid operator",
        AlertType.CDR_WAITS: "CDR not delivered",
        AlertType.PDF_FAILS: "invoice PDF fails",
        AlertType.SIGNATURES: "signed readings in doubt",
    }
    assert {each: str(name) for each, name in digests.TYPE_NAMES.items()} == names


async def test_a_digest_gives_the_first_and_the_latest_text_also_of_an_older_alert(alpha, inbox, clock):
    await alpha.run("user add", name="boss", role="admin", email="boss@example.org", alerts=True)
    await alpha.run("site add", name="yard")
    opened_at = clock.now()
    await alpha.db.execute(
        """insert into alerts (site_id, condition, subject, opened_at, details, history)
           values (1, 'car-asleep', 'CP1', $1, '{"text": "old"}',
                   '[{"since": null, "until": null, "text": "old"}]')""",
        opened_at,
    )
    fault, error = Message("health-fault"), Message("health-error", error="E1")
    for text in (fault, error):
        present = {(AlertType.CAR_ASLEEP, "CP1"): error, (AlertType.CAR_ASLEEP, "CP2"): text}
        await sync_alerts(alpha.db, 1, present, opened_at)
    await after_minutes(alpha, 5, inbox.headings, [("boss@example.org", "yard: car asleep (2)")])
    title, *lines, blank, _, last = inbox.messages[0].get_content().splitlines()
    assert (title, blank, last) == ("New:", "", "You get this because your user has alerts on.")
    assert [line.partition(", ")[2] for line in lines] == [
        "car asleep, CP1: old; later: it reports E1",
        "car asleep, CP2: it reports a fault; later: it reports E1",
    ]


async def test_a_driver_who_asks_hears_of_each_kind_of_news_once(alpha, wire, inbox, clock):
    await alpha.yard(2, per_kwh="0.25")
    with pytest.raises(Refused, match="has no email address"):
        await alpha.run("driver notices", name="Driver 0", wanted=True)
    for n in range(2):
        await alpha.run("driver set", name=f"Driver {n}", email=f"flat{n}@example.org")
    await alpha.run("driver notices", name="Driver 0", wanted=True)
    await (await wire("CP1")).charge("T1", 1000)
    await (await wire("CP0")).charge("T0", 5000)
    for kind, hours_ago in [
        (EventType.SESSION_QUEUED, 0),
        (EventType.SESSION_QUEUED, 0),
        (EventType.SESSION_PREEMPTED, 2),
    ]:
        await append(alpha.db, Event(kind, clock.now() - timedelta(hours=hours_ago), 1, 1, 2, {"text": "Wait."}))
    subjects = ["Your car is waiting for power", "Your charging session has ended"]
    await after_minutes(alpha, 0, inbox.headings, [("flat0@example.org", subject) for subject in subjects])
    assert "Energy: 5.00 kWh\r\nCost: €1.50, with VAT" in inbox.messages[0].get_content()
    assert inbox.messages[0].get_content().startswith("Your charging session has ended.\r\n\r\nCharger: CP0, at yard")
    assert await alpha.db.fetchval("select count(*) from sent_notices") == 2


async def test_a_passing_refusal_is_retried_and_a_final_one_is_not(alpha, inbox, clock, caplog):
    inbox.refusals = ["550 no such user gone@example.org", "451 try later"]
    mailer = Mailer(Settings(), clock, alpha.services.vault)
    for to, hours in [("gone@example.org", 1), ("busy@example.org", 1), ("late@example.org", -1)]:
        await mailer.post(alpha.db, Mail(to, "Blåbær\r\nBcc: x@example.org", "æ\n.\nø\n"), timedelta(hours=hours))
    await after_minutes(alpha, 0, lambda: alpha.db.fetchval("select count(*) from outbox"), 0)
    assert inbox.headings() == [("busy@example.org", "Blåbær\\r\\nBcc: x@example.org")]
    assert inbox.messages[0].get_content().split() == ["æ", ".", "ø"]
    assert "example.org" not in str([record.__dict__ for record in caplog.records if record.name == "csms"])

    await alpha.run("user add", name="boss", role="admin", email="boss@example.org")
    inbox.refusals = ["451 try later"]
    with pytest.raises(Refused, match="with code 451"):
        await alpha.run("email test", name="boss")
    assert await alpha.run("email test", name="boss") == {"delivered_to": "boss@example.org"}


@pytest.mark.filterwarnings("ignore:Session.login_data")
async def test_a_password_travels_only_over_verified_tls(inbox, stack, clock, monkeypatch, tmp_path):
    certificate = self_signed(tmp_path / "server.pem")
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(certificate)
    logins = []

    def check(_server, _session, _envelope, _mechanism, given):
        logins.append(given.password)
        return AuthResult(success=given.password == b"p/ss", handled=False)

    async def send(scheme, port, password="p%2Fss"):
        settings = Settings(smtp_url=f"{scheme}://me:{password}@127.0.0.1:{port}", email_from=SENDER)
        await Mailer(settings, clock, Vault([Fernet.generate_key()])).send(
            Mail("a@example.org", scheme, "text"), "1", clock.now()
        )

    monkeypatch.setattr(mail, "is_loopback", lambda _: False)
    plain = await inbox.serve(stack, authenticator=check, auth_require_tls=False)
    upgrading = await inbox.serve(stack, authenticator=check, tls_context=tls)
    wrapped = await inbox.serve(stack, tls, authenticator=check, auth_require_tls=False)
    for scheme, port, cause in [("smtp", plain, "STARTTLS"), ("smtps", wrapped, "certificate verify failed")]:
        with pytest.raises(Unavailable, match=cause):
            await send(scheme, port)
    assert logins == []
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    await send("smtp", upgrading)
    await send("smtps", wrapped)
    assert [message["Subject"] for message in inbox.messages] == ["smtp", "smtps"]
    with pytest.raises(Unavailable, match="refuses the name or the password"):
        await send("smtp", upgrading, "wrong")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"smtp_url": "smtp://mail.example"}, "needs --email-from"),
        ({"smtp_url": "smtp+plain://me:hidden@mail.example"}, "--smtp-url: write"),
        ({"smtp_url": "smtp://me:hidden/x@mail.example"}, "--smtp-url: write"),
        ({"email_from": "nobody"}, "--email-from: is not an email address"),
    ],
)
def test_a_wrong_setting_is_named_without_its_password(flags, cause, tmp_path):
    with pytest.raises(Invalid, match=cause) as refusal:
        load_settings({"data_dir": str(tmp_path), **flags}, {})
    assert "hidden" not in str(refusal.value)


async def test_a_notice_is_in_the_drivers_language_and_says_why_where_and_from_whom(alpha, wire, inbox, clock):
    await alpha.yard(per_kwh="0.25", timezone="Europe/Berlin")
    await alpha.run("provider set", name="Sonnenhof")
    await alpha.run("driver set", name="Driver 0", email="flat0@example.org", language="de")
    await alpha.run("driver notices", name="Driver 0", wanted=True)
    charger = await wire()
    await charger.call("StatusNotification", {"connectorId": 2, "status": "Available", "errorCode": "NoError"})
    await charger.charge("T0", 5000)
    ended = await inbox.take()
    assert (ended["Content-Language"], ended["From"]) == ("de", SENDER)
    assert ended["Subject"] == "Ihr Ladevorgang ist beendet"
    for part in (
        "Energie: 5,00 kWh",
        "Kosten: 1,50\xa0€ inkl. MwSt.",
        "Ladepunkt: 1\r\n",
        "Sonnenhof",
        f"{alpha.api_url}/me/",
    ):
        assert part in ended.get_content()
    assert "ALPHA" not in ended.get_content()

    await alpha.run("driver set", name="Driver 0", language="")
    why = Message("reason-waits-for-turn", amps=16.5, circuit=Message("the-supply"), building="")
    details = {"text": Message("notice-queued"), "reason": why}
    await append(alpha.db, Event(EventType.SESSION_QUEUED, clock.now(), 1, 1, 1, details))
    queued = await inbox.take()
    assert queued["Content-Language"] == "en"
    told = "there is not enough power for all cars at once, so yours waits for its turn"
    assert f"Why: {told}\r\nCharger: CP0, at yard\r\nConnector: 1\r\n" in queued.get_content()
    assert "Charge now" not in queued.get_content()

    await alpha.db.execute("delete from sent_notices")
    details |= {"reason": Message("reason-waits-for-sun")}
    await append(alpha.db, Event(EventType.SESSION_QUEUED, clock.now(), 1, 1, 1, details))
    assert "from the sun\r\nIf you need the car sooner, tap “Charge now”" in (await inbox.take()).get_content()


async def test_each_user_gets_digests_and_the_test_in_their_own_language(alpha, inbox, clock):
    await alpha.run("provider set", name="Sonnenhof", language="fr")
    for name, chosen, of_browser in [("a", "de", "nl"), ("b", None, "nb"), ("c", None, None)]:
        await alpha.run("user add", name=name, role="admin", email=f"{name}@example.org", alerts=True)
        update = "update users set language = $2, browser_language = $3 where name = $1"
        await alpha.db.execute(update, name, chosen, of_browser)
    await alpha.run("site add", name="yard")
    await sync_alerts(alpha.db, 1, {(AlertType.CAR_ASLEEP, "CP1"): Message("reason-rises-soon", amps=6.5)}, clock.now())
    await after_minutes(alpha, 5, lambda: len(inbox.messages), 3)
    assert {each["To"][0]: each["Content-Language"] for each in inbox.messages} == {"a": "de", "b": "nb", "c": "fr"}
    assert all("6,5" in each.get_content() for each in inbox.messages)
    await alpha.run("email test", name="A")
    assert (inbox.messages[-1]["Content-Language"], "Sonnenhof" in inbox.messages[-1]["Subject"]) == ("de", True)


async def test_a_waiting_text_is_encrypted_and_one_from_the_last_release_is_still_sent(alpha, inbox, clock):
    mailer, times = Mailer(Settings(), clock, alpha.services.vault), {"posted": 0, "until": 2**33}
    async with transaction(alpha.db) as db:
        await mailer.post(db, Mail("new@example.org", "new", "a secret"), timedelta(hours=1))
        assert "a secret" not in await db.fetchval("select body::text from outbox")
        old = {"mail": ["old@example.org", "old", "plain"], "id": "1", **times}
        await post(db, OutboxMessage("email", "email", old), clock.now())
    assert [(await inbox.take()).get_content().strip() for _ in range(2)] == ["a secret", "plain"]
