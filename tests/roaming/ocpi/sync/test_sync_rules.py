import random
from datetime import UTC, datetime, timedelta

import pytest

from csms.roaming.ocpi.sync.cursor import Cursor, PushBacklog
from csms.roaming.ocpi.sync.documents import digest_of, is_outdated, next_stamp, stamped

NOW = datetime(2026, 1, 1, tzinfo=UTC)


@pytest.mark.parametrize("seed", range(10))
def test_a_backlog_gives_every_object_as_it_is_now_and_the_newest_at_once(seed):
    chance, cursor, positions, sent, last = random.Random(seed), Cursor([]), {}, {}, 0
    for turn in range(400):
        changes = [chance.randrange(300) for _ in range(chance.choice((0, 1, 30)) if turn < 150 else 0)]
        for name in changes:
            positions[name] = last = last + chance.randint(1, 3)
        backlog = cursor.others
        backlog.extend_to(last)
        for newest in (True, False):
            if backlog.ranges:
                after, up_to = backlog.end(newest=newest)
                found = sorted(((at, name) for name, at in positions.items() if after < at <= up_to), reverse=newest)[
                    :2
                ]
                backlog.take([at for at, _ in found], 2, newest=newest)
                sent |= {name: at for at, name in found}
        assert not changes or sent[changes[-1]] == last
        assert len(backlog.ranges) <= 20
        cursor = Cursor.of(cursor.as_json(), [])
    assert (sent, cursor.others.ranges) == (positions, [])


def test_a_new_party_gets_everything():
    stored = Cursor(["FR*PAR", "FR*TWO"], others=PushBacklog(9)).as_json()
    assert Cursor.of(stored, ["FR*PAR"]).others.seen == 9
    assert Cursor.of(stored, ["FR*PAR", "FR*NEW"]).others.seen == 0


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


def test_a_time_far_ahead_does_not_keep_later_versions_out():
    assert is_outdated(NOW, NOW + timedelta(hours=2), NOW)
    assert not is_outdated(NOW, NOW, NOW)
    assert not is_outdated(NOW, NOW + timedelta(days=400), NOW)
