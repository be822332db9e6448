import pytest

from tests.release.surface import breaks, read_snapshot, surface


def test_all_that_a_release_has_offered_still_works():
    present, snapshot = surface(), read_snapshot()
    assert breaks(snapshot, present) == []
    assert present == snapshot, "run: make manifest"


def test_the_snapshot_holds_commands_routes_and_the_library():
    snapshot = read_snapshot()
    assert {"takes --limit-amps with a value", "needs argument 1", "takes --policy = fair"} <= snapshot["csms site add"]
    assert "gives cost as null or string" in snapshot["GET /api/v1/sessions/{id}"]
    assert "needs svr" in snapshot["ispcp.ServiceToken"]


@pytest.mark.parametrize(
    ("after", "found"),
    [
        ({}, ["add is gone"]),
        ({"add": {"takes name as string"}}, ["add no longer gives id as integer"]),
        ({"add": {"takes name as string", "gives id as integer", "needs site"}}, ["add now needs site"]),
        ({"add": {"takes name as string", "gives id as integer", "takes file as object", "needs file.name"}}, []),
    ],
)
def test_what_counts_as_a_break(after, found):
    assert breaks({"add": {"takes name as string", "needs name", "gives id as integer"}}, after) == found
