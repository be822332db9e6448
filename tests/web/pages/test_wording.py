from datetime import UTC, datetime

import pytest

from csms.common.errors import NotFound
from csms.common.messages import Message
from csms.languages.language import load_language
from csms.web.pages.framework.cells import Cell, cell
from csms.web.pages.framework.wording import help_text, sentence

ENGLISH = load_language("en")
NOW = datetime(2026, 6, 1, tzinfo=UTC)


def test_a_sentence_leaves_out_the_command_to_see():
    failure = NotFound("no-such-site", name="yard")
    assert sentence(ENGLISH, failure) == "There is no site yard."
    assert sentence(ENGLISH, Message("error-in", place="row 2", reason=failure)) == "Row 2: there is no site yard."
    assert sentence(ENGLISH, failure, "parent_site") == "Parent site: there is no site yard."


def test_help_names_fields_and_buttons_in_place_of_flags_and_commands():
    text = "As in `csms site add`, with --max-amps."
    assert help_text(ENGLISH, text) == "As in “Add site”, with “Rating”."


@pytest.mark.parametrize(("level", "tone"), [("1", "urgent"), (5, "urgent"), ("6.1", "info")])
def test_only_an_emergency_level_looks_urgent(level, tone):
    assert cell(ENGLISH, "level", {"level": level}, UTC, NOW) == Cell(f"level {level}", "badge", tone)


def test_a_message_is_shown_as_its_text_would_be():
    for text in ("", "short"):
        assert cell(ENGLISH, "reason", {"reason": Message.of(text)}, UTC, NOW) == cell(
            ENGLISH, "reason", {"reason": text}, UTC, NOW
        )
