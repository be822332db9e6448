from datetime import UTC, datetime

import pytest

from csms.db.migrate import migrate, migrations_folder
from csms.db.pool import connect
from tests.support.clients.visitor import Visitor
from tests.support.provider import Refused


def year(number):
    return f"{number}-01-01T00:00:00Z"


async def ends(provider):
    return {grant["id"]: grant["valid_until"] for grant in await provider.run("priority list")}


@pytest.mark.parametrize("subject", [{"token": "t0"}, {"token": "aa:bb", "vehicle": True}, {"token": "beta*a1"}])
@pytest.mark.parametrize("own_end", [year(2060), None])
async def test_revoking_a_renewal_leaves_the_present_grant_as_it_was(alpha, subject, own_end):
    await alpha.yard()
    token = subject["token"]
    present = await alpha.run("priority grant", **subject, level=1, valid_until=own_end)
    for first in (2050, 2055):
        await alpha.run("priority grant", **subject, level=2, valid_from=year(first))
    assert await ends(alpha) == {1: year(2050), 2: year(2055), 3: None}
    await alpha.run("priority revoke", token=token, id=2)
    assert await ends(alpha) == {1: year(2055), 3: None}
    assert (await alpha.run("priority revoke", token=token, id=3))["remaining"] == [present]

    # One that takes a renewal's place says so, and it too can be taken back.
    for first in (2050, 2045):
        await alpha.run("priority grant", **subject, level=3, valid_from=year(first))
    await alpha.run("priority revoke", token=token, id=5)
    assert await alpha.run("priority list") == [present]
    assert (await alpha.column("priority log", "what"))[-2:] == [
        "granted: no. 5, from 2045-01-01 00:00 UTC with no end, in place of no. 4",
        "revoked: no. 5, from 2045-01-01 00:00 UTC with no end",
    ]


async def test_a_revocation_ends_the_grant_that_it_names_or_else_all(alpha, stack):
    await alpha.yard(2)
    for token, first in [("T0", None), ("T0", year(2050)), ("T1", None), ("T1", year(2050))]:
        await alpha.run("priority grant", token=token, level=1, valid_from=first)
    with pytest.raises(Refused, match="T0 has no grant 3"):
        await alpha.run("priority revoke", token="T0", id=3)
    await alpha.run("priority revoke", token="T0", id=1)
    assert await ends(alpha) == {2: None, 3: year(2050), 4: None}

    await alpha.run("user add", name="admin", role="admin")
    stack.push_async_callback((visitor := Visitor(alpha)).http.close)
    await visitor.get((await alpha.run("user link", name="admin"))["link"])
    last_row = [link for link in (await visitor.get("/grants")).links if ".revoke?" in link][-1]
    await visitor.post(last_row, **(await visitor.get(last_row)).form)
    assert await ends(alpha) == {2: None, 3: None}

    await alpha.run("priority grant", token="T1", level=1, valid_from=year(2050))
    assert await alpha.run("priority revoke", token="T1") == {"removed": "T1", "remaining": []}
    assert await ends(alpha) == {2: None}


async def test_an_upgrade_finds_the_end_of_a_grant_that_a_renewal_had_cut_short(new_database):
    async with connect(await new_database("template0")) as db:
        released = [file.stem for file in migrations_folder().glob("000[1-6]_*.sql")]
        await migrate(db, migrations_folder(), only=released)
        await db.execute(
            """set timezone = 'UTC';
               insert into api_keys values (default, 'admin', '', 'admin', null, now());
               insert into tokens (uid) values ('Amb1');
               insert into grants (token_id, vehicle_id, level, valid_from, valid_until) values
                   (1, null, '1', '2030-01-01', '2050-01-01'), (1, null, '2', '2050-01-01', '2070-01-01'),
                   (null, 'VID:AABB', '1', '2040-01-01', '2050-01-01'), (null, 'VID:AABB', '1', '2050-01-01', null);
               insert into audit_entries (at, api_key_id, operation, details) values
                   ('2030-01-01', 1, 'priority grant', '{"token": "amb1", "valid_until": "2060-01-01T00:00:00Z"}'),
                   ('2030-01-01', 1, 'priority grant', '{"token": "aa:bb", "valid_from": "2040-01-01T00:00:00Z"}')"""
        )
        await migrate(db, migrations_folder())
        found = [at for (at,) in await db.fetch("select granted_until from grants order by id")]
    assert found == [datetime(2060, 1, 1, tzinfo=UTC), datetime(2070, 1, 1, tzinfo=UTC), None, None]
