import json

from csms.db.migrate import migrate, migrations_folder
from csms.db.pool import connect


async def test_a_dispute_from_before_reasons_had_codes_reads_as_it_did(alpha, gamma):
    await alpha.yard()
    await gamma.bill("b1", authid="made-up")
    reason = "its authid was never given for that user"
    assert (await gamma.invoice("i1", ["b1"]))["reason"] == f"bill b1: {reason}"
    assert await alpha.db.fetchval("select reason->>'code' from disputed_bills") == "authid-never-given"

    async def shown():
        (disputed,) = (await alpha.run("invoice show", id=1))["disputed"]
        (difference,) = await alpha.run("peer reconcile", id="GAMMA")
        (exported,) = json.loads(await alpha.download("peer export", id="GAMMA"))["invoices"]
        return [disputed["reason"], difference["detail"], exported["disputed"]["b1"]]

    assert await shown() == [reason] * 3
    await alpha.stop()
    async with connect(alpha.database_url) as db:
        await db.execute("alter table disputed_bills alter reason type text using reason->>'text'")
        await db.execute("delete from migrations where name = '0015_dispute_reasons'")
        await migrate(db, migrations_folder())
    await alpha.start()
    assert await shown() == [reason] * 3
