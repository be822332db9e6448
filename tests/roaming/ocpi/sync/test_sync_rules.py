from datetime import UTC, datetime, timedelta

from csms.roaming.ocpi.sync.documents import digest_of, next_stamp, stamped
from csms.roaming.ocpi.sync.freshness import Stored

NOW = datetime(2026, 1, 1, tzinfo=UTC)


def test_a_change_is_later_than_every_other_and_never_before_now():
    millisecond = timedelta(milliseconds=1)
    assert next_stamp(NOW, None) == NOW
    assert next_stamp(NOW + millisecond / 10, None) == next_stamp(NOW, NOW) == NOW + millisecond
    assert next_stamp(NOW - timedelta(hours=1), NOW) == NOW + millisecond


def test_only_the_parts_that_have_changed_get_the_new_time():
    def location(power, at):
        connectors = [{"id": "1", "power": power, "last_updated": at}, {"id": "2", "last_updated": at}]
        evses = [{"uid": "A", "connectors": connectors, "last_updated": at}, {"uid": "B", "last_updated": at}]
        return {"evses": evses, "last_updated": at}

    new = stamped(location(22, "any"), location(11, "old"), "new")
    times = [each["last_updated"] for each in (new, *new["evses"], *new["evses"][0]["connectors"])]
    assert times == ["new", "new", "old", "new", "old"]
    assert digest_of(new, None) == digest_of(location(22, "other"), None) != digest_of(location(11, "new"), None)


def test_a_late_version_undoes_nothing_and_a_wrong_time_keeps_nothing_out_for_good():
    def at(minutes):
        return NOW + timedelta(minutes=minutes)

    right, ahead, absurd = (Stored(at(minutes), received_at=NOW) for minutes in (0, 120, 10**6))
    assert [right.yields_to_push(at(new), at(5)) for new in (-0.1, 0, 1)] == [False, True, True]
    assert [ahead.yields_to_push(at(new), at(5)) for new in (-60, 5, 119, 120)] == [False, True, False, True]
    assert absurd.yields_to_push(at(125), at(5))
    # A page that was on its way, one that is asked for soon after, and one two days later.
    assert [right.yields_to_pull(at(new), at(-0.1)) for new in (-1, 0, 0.1)] == [False, False, True]
    assert [right.yields_to_pull(at(new), at(5)) for new in (-1, 0)] == [False, True]
    assert right.yields_to_pull(at(-1), at(3000))
    assert [ahead.yields_to_pull(at(new), at(10)) for new in (-60, 65)] == [False, True]  # summer time has ended
