import json
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from csms.bus.codec import Codec
from csms.common import messages
from csms.common.errors import NotFound
from csms.common.messages import Message

WORDINGS = {
    "verbatim": {"text": "{text}"},
    "gone": {"text": "there is no {name}", "see": "csms site list"},
    "cars": {"one": "1 car waits", "other": "{count} cars wait"},
    "all": {"text": "at {at:%H:%M}, {price} for {amps:g} A: {causes:; } ({names})"},
}
NESTED = Message(
    "all",
    at=datetime(2026, 6, 1, 12, tzinfo=UTC),
    price=Decimal("0.30"),
    amps=16.0,
    causes=[Message("cars", count=1), Message("cars", count=2), Message("gone", name="{yard}")],
    names=["A", "B"],
)


@pytest.fixture(autouse=True)
def wordings(monkeypatch):
    monkeypatch.setattr(messages, "catalogue", lambda: WORDINGS)


def test_a_message_is_worded_with_its_values_and_with_or_without_hints():
    begins = "at 12:00, 0.30 for 16 A: 1 car waits; 2 cars wait; there is no {yard}"
    assert str(NESTED) == f"{begins}; see csms site list (A, B)"
    assert NESTED.render(hints=False) == f"{begins} (A, B)"


def test_a_message_comes_back_the_same_from_the_database_and_the_bus():
    assert Message.of(json.loads(json.dumps(NESTED.to_json()))) == NESTED
    assert Codec(Message).decode(Codec(Message).encode(NESTED)) == NESTED


@pytest.mark.parametrize("stored", ["a {b}", {"text": "a {b}"}, {"code": "dropped", "values": {}, "text": "a {b}"}])
def test_what_another_release_stored_keeps_its_text(stored):
    assert str(Message.of(stored)) == "a {b}"


def test_a_card_can_be_masked_in_every_value():
    message = Message("verbatim", text=[NotFound("gone", name="04A1B2C3"), Message("gone", name="04A1B2C3")])
    assert "04A1B2C3" not in json.dumps(message.replace("04A1B2C3", "04…").to_json())


def test_a_code_without_a_wording_is_shown_as_it_is():
    assert str(Message("gone", name=Message("unworded", count=2))) == "there is no unworded; see csms site list"
