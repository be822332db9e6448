"""A PIN is shown to nobody, and a card only to whoever may list cards."""

import base64
import json
import logging
import re
from datetime import timedelta

import pytest

from csms.admin_modules import OPERATIONS
from csms.operations.token_masks import mask_card, quotes_any
from tests.support.provider import PASSWORD, Refused
from tests.support.waiting import until

CARD, PIN, MISTYPED, GUEST_PIN = "04A1B2C3D4E5F6", "73519046", "73519946", "60218834"
NOT_ASKED = ("event watch", "file get", "peer export")  # a stream, a charger's own file, and a backup


def typed(token):
    return {"idToken": token, "type": "ISO14443" if token == CARD else "KeyCode"}


@pytest.mark.parametrize(
    ("uid", "shown"),
    [(CARD, "***F6"), ("04:a1:b2:c3", "***c3"), ("12345678", "***"), ("T0", "***"), ("BETA*A1", "***")],
)
def test_a_masked_card_keeps_at_most_two_characters(uid, shown):
    assert mask_card(uid) == mask_card(shown) == shown


@pytest.mark.parametrize("before", ["", "a", "ab"])
def test_a_pin_is_found_in_an_encoded_reading(before):
    reading = f'{before}OCMF|{{"ID":"{PIN}"}}'.encode()
    for text in (reading.hex().upper(), base64.b64encode(reading).decode()):
        assert (quotes_any([PIN], text), quotes_any([GUEST_PIN], text)) == (True, False)


async def furnish(alpha, beta, wire):
    """The PIN is first taken for a card, and is billed and granted a level, before a charger says what it is."""
    await alpha.yard(0, per_kwh="0.30", limit_amps=32)
    await alpha.pair(beta)
    await beta.run("token add", pin=GUEST_PIN, driver="Guest")
    for name in ("CP0", "CP1"):
        await alpha.run("charger add", id=name, site="yard", password=PASSWORD)
    for uid in (CARD, PIN):
        await alpha.run("token add", id=uid, driver="Flat 1")
        await alpha.run(
            "priority grant", token=uid, level=2, valid_until=(alpha.clock.now() + timedelta(2)).isoformat()
        )
    old, new = await wire("CP0"), await wire("CP1", "2.0.1")
    for uid in (CARD, PIN):
        await old.start(uid, at=alpha.clock.stamp(minutes_ago=60 + 10 * (uid == CARD)), wh=1000 * (uid == PIN))
        signed = [{"value": f'OCMF|{{"ID":"{uid}"}}', "format": "SignedData"}]
        values = [{"timestamp": alpha.clock.stamp(minutes_ago=59 + 10 * (uid == CARD)), "sampledValue": signed}]
        await old.call("MeterValues", {"connectorId": 1, "transactionId": old.transaction, "meterValue": values})
        await old.stop(1000 + 1000 * (uid == PIN), at=alpha.clock.stamp(minutes_ago=51 + 10 * (uid == CARD)))
    await until(lambda: alpha.column("bill list", "token"), [PIN, CARD])
    new.id_token = typed
    for minutes, uid in enumerate((PIN, CARD, f"BETA*{GUEST_PIN}", MISTYPED)):
        status = await new.start(uid, wh=1000 * minutes, at=alpha.clock.stamp(minutes_ago=50 - 10 * minutes))
        assert (status == "Accepted") == (uid != MISTYPED)
        await new.stop(1000 * minutes + 1000, at=alpha.clock.stamp(minutes_ago=41 - 10 * minutes))
    assert [await old.authorize(uid) for uid in (PIN, PIN[:-1])] == ["Accepted", "Invalid"]
    await old.call("DataTransfer", {"vendorId": "Acme", "data": f"read {CARD}, then {PIN}"})
    await alpha.run("reservation add", charger="CP0", token=PIN)
    await alpha.run("token block", id=PIN)
    assert await new.authorize(PIN) == "Blocked"
    assert await new.start(CARD, wh=4000, at=alpha.clock.stamp()) == "Accepted"
    await alpha.clock.jump(61)
    await until(lambda: beta.run("bill list"))


async def everything(provider, key, token_id):
    """The answer to each question that can be asked, for each thing that it can be asked about."""
    month, answers = f"{provider.clock.now():%Y-%m}", {}
    ids = {"charger": ["CP0", "CP1"], "token": [token_id], "peer": ["BETA", "ALPHA"]}
    for operation in OPERATIONS:
        if operation.changes_state or operation.command in NOT_ASKED:
            continue
        noun = operation.command.split()[0]
        required = [name for name, field in operation.input.model_fields.items() if field.is_required()]
        for each in ids.get(noun, range(1, 8)) if "id" in required else [None]:
            known = {"id": each, "site": "yard", "name": "Flat 1" if noun == "driver" else "yard", "month": month}
            fields = {name: known.get(name, "CP0") for name in required}
            answers[operation.command, each] = (await provider.exchange(operation, key, fields))[1].decode("latin-1")
    return answers


def leaking(answers, *secrets):
    return {command for (command, _), text in answers.items() if re.search("|".join(secrets), text, re.IGNORECASE)}


async def test_no_answer_holds_a_pin_and_only_some_hold_a_card(alpha, beta, wire, caplog):
    caplog.set_level(logging.INFO)
    await furnish(alpha, beta, wire)
    pin_id, pins = (await alpha.run("token show", id=PIN))["id"], (PIN[:-1], MISTYPED, GUEST_PIN)

    answers = await everything(alpha, alpha.key, pin_id)
    assert leaking(answers, *pins) == set()
    assert leaking(answers, CARD) >= {"session list", "bill list", "charger log", "priority print", "driver export"}
    assert leaking(await everything(beta, beta.key, (await beta.run("token list"))[0]["id"]), GUEST_PIN) == set()
    assert await alpha.column("bill list", "credits") == [None] * 5
    assert await beta.column("invoice list", "state") != ["disputed"]
    for search in ("7351", "6021"):
        assert not [
            *await alpha.run("audit list", search=search),
            *await alpha.run("charger events", id="CP0", search=search),
        ]

    for name, terms in {"finance": {"role": "finance"}, "local": {"role": "admin", "site": ["yard"]}}.items():
        key = (await alpha.run("key add", name=name, **terms))["key"]
        answers = await everything(alpha, key, pin_id)
        assert leaking(answers, CARD[:-2], pin_id, *pins) == set(), name
        assert "***F6" in answers["session list", None]
    for command in ("priority log", "priority visits", "reservation list"):
        assert await alpha.run(command, api_key=key, search=CARD[:6]) == []
    with pytest.raises(Refused, match=r"the token \(PIN\) is refused: blocked"):
        await alpha.run("session start", api_key=key, charger="CP0", token=PIN)
    headers = {"Authorization": f"Bearer {key}"}
    async with alpha.http.get("/api/v1/events/stream?after=0&type=priority", headers=headers) as stream:
        event = json.loads((await stream.content.readuntil(b"}\n\n")).partition(b"data: ")[2])
    assert (event["type"], event["data"]["token"]) == ("priority.refused", "(PIN)")
    ours = "\n".join(str(vars(record)) for record in caplog.records)
    assert not re.search("|".join([CARD, *pins]), ours)


async def test_a_pin_is_found_changed_blocked_and_adopted_unseen(alpha, wire):
    await alpha.yard(1)
    added = await alpha.run("token add", pin=PIN, driver="Flat 1")
    assert (added["kind"], await alpha.column("driver tokens", "id", name="Flat 1")) == ("pin", [added["id"]])
    for fields in ({"pin": PIN}, {"id": PIN}, {"id": "A", "pin": "1234"}, {"id": "(PIN 1)"}):
        with pytest.raises(Refused) as refusal:
            await alpha.run("token add", **fields)
        assert PIN not in str(refusal.value)
    charger = await wire(version="2.1")
    charger.id_token = typed
    assert await charger.start(PIN) == "Accepted"
    await alpha.run("token set", id=added["id"], pin="2468")
    assert [await charger.authorize(pin) for pin in (PIN, "2468", MISTYPED)] == ["Invalid", "Accepted", "Invalid"]
    await alpha.run("token block", id=added["id"])
    assert await charger.authorize("2468") == "Blocked"

    latest, *_ = await alpha.column("token unknown", "id")
    assert (await alpha.run("token adopt", id=latest, driver="Flat 2"))["kind"] == "pin"
    assert await charger.authorize(MISTYPED) == "Accepted"
    assert (await alpha.run("token set", id="T0", is_pin=True))["kind"] == "pin"
    assert not re.search(f'{PIN}|{MISTYPED}|2468"|"T0"', json.dumps(await alpha.run("audit list")))


async def test_a_key_for_metrics_can_do_nothing_else(alpha):
    keys = {role: (await alpha.run("key add", name=role, role=role))["key"] for role in ("metrics", "viewer")}
    for key in keys.values():
        async with alpha.http.get("/metrics", headers={"Authorization": f"Bearer {key}"}) as response:
            assert "fairamp_database_bytes" in await response.text()
    for operation in OPERATIONS:
        fields = dict.fromkeys(operation.path_fields, "1")
        assert (await alpha.exchange(operation, keys["metrics"], fields))[0] == 403, operation.command
