import pytest

from csms.events.log import Event, EventType, append
from tests.support.waiting import until


@pytest.mark.parametrize("code", ["E42", "no-such-site"])
async def test_a_chargers_notice_is_never_taken_for_a_message(alpha, clock, code):
    sent = {"code": code, "values": [1, 2], "vendorId": "maker"}
    await append(alpha.db, Event(EventType.CHARGER_NOTICE, clock.now(), details={"what": "data", "details": sent}))
    (event,) = await until(lambda: alpha.run("event list", type="charger"))
    assert event["data"]["details"] == sent
