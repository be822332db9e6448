import asyncio
import json

import pytest

from csms.billing.debits.alerts import debit_alerts
from csms.billing.debits.settling import return_debit, settle_debits
from csms.billing.transaction import begin_accounting
from csms.db.pool import transaction
from csms.maintenance.backup.post_restore import allow_for_lost_time
from tests.support.debits import CREDITOR_ID, IBAN, OTHER_IBAN, OUR_IBAN, closed_month, valid_file
from tests.support.money import picked
from tests.support.processes import csms
from tests.support.provider import Refused, upload
from tests.support.sample_data.bank_files import camt, transfer
from tests.support.virtual_time import LoopClock, outside


@pytest.fixture
def clock():
    return LoopClock("2027-01-04T12:00")


async def test_nothing_is_collected_twice(alpha, wire, tmp_path):
    async def owes():
        return [(await alpha.run("driver show", name=f"Driver {n}"))["balances"][0]["owes"] for n in range(3)]

    async def alerts():
        return {key[1]: each.code for key, each in (await debit_alerts(alpha.db, alpha.clock.now())).items()}

    await closed_month(alpha, wire, mandates=2)
    await alpha.run("driver pay", name="Driver 1", amount="1")
    both = await asyncio.gather(alpha.run("debit create"), alpha.run("debit create"), return_exceptions=True)
    first, refusal = sorted(both, key=lambda each: isinstance(each, Refused))
    assert "csms debit get 1" in str(refusal)
    assert picked(first["left_out"], "driver", "reason") == [("Driver 2", "no mandate")]
    texts = valid_file(await alpha.download("debit get", id=1))
    assert (texts("InstdAmt"), texts("ReqdColltnDt")) == (["3.60", "2.60"], ["2027-01-18"])

    # The bank collects a file that was cancelled here, and a second one is on its way.
    await alpha.run("debit cancel", id=1)
    with pytest.raises(Refused, match="cancelled"):
        await alpha.run("debit get", id=1)
    assert (await alpha.run("debit create", on="2027-01-23"))["debits"][0]["collect_on"] == "2027-01-25"
    async with transaction(alpha.db) as db:
        tx = await begin_accounting(db, alpha.clock.now())
        assert await settle_debits(tx, [1], tx.now) == await settle_debits(tx, [1], tx.now)
    assert (await alerts())["debit 2"] == "debit-file-too-much"
    with pytest.raises(Refused, match="paid meanwhile"):
        await alpha.run("debit get", id=2)
    with pytest.raises(Refused, match="already acted"):
        await alpha.run("debit cancel", id=1)

    # A return comes before its collection.
    async with transaction(alpha.db) as db:
        tx = await begin_accounting(db, alpha.clock.now())
        assert await return_debit(tx, 4, "ac04", tx.now) == await return_debit(tx, 4, "AC04", tx.now)
        await settle_debits(tx, [3, 4], tx.now)
    await alpha.run("debit return", id=1, number="alpha-000002", reason_code="AC04")
    assert await owes() == ["-3.60", "2.60", "3.60"]
    assert await alerts() == {"debit 1": "debit-file-paid-twice"}
    await alpha.run("driver pay", name="Driver 0", amount="-3.60")
    assert await alerts() == {}
    assert "account closed" in (await alpha.run("debit create", dry_run=True))["left_out"][0]["reason"]

    await alpha.run("driver set", name="Driver 1", iban=OTHER_IBAN)
    await allow_for_lost_time(alpha.db, alpha.clock.now(), alpha.clock.now())
    with pytest.raises(Refused, match="was restored"):
        await alpha.run("debit create")
    await alpha.run("debit resume")
    made = await outside(csms, "debit", "create", "--json", "--out", tmp_path / "d.xml", CSMS_DATA_DIR=alpha.data_dir)
    file = json.loads(made.stdout)
    assert valid_file((tmp_path / "d.xml").read_bytes())("OrgnlDbtrAcct/Id/Othr/Id") == ["SMNDA"]
    again = await outside(csms, "debit", "create", "--json", "--out", tmp_path / "e.xml", CSMS_DATA_DIR=alpha.data_dir)
    assert (again.returncode, json.loads(again.stdout)["count"], (tmp_path / "e.xml").exists()) == (0, 0, False)
    await alpha.run("driver set", name="Driver 1", mandate="")
    assert await alerts() == {"debit 3": "debit-file-mandate-ended"}
    with pytest.raises(Refused, match="have ended"):
        await alpha.run("debit get", id=file["id"])
    await alpha.clock.jump(23 * 86400)
    assert await alerts() == {}
    await alpha.run("bank import", file=upload(camt([transfer("-9.00", "rent", day="2027-01-27")])))
    assert await alerts() == {"debit 3": "debit-file-not-booked"}
    assert (await alpha.run("debit confirm", id=file["id"]))["state"] == "collected"
    assert await owes() == ["0.00", "0.00", "3.60"]

    assert len(json.loads(await alpha.download("driver export", name="Driver 1"))["direct_debits"]) == 3
    await alpha.run("driver erase", name="Driver 1")
    assert await alpha.db.fetchval("select count(xml) from debit_files") == 0
    assert await alpha.db.fetchval("select count(iban) from debits") == 2


async def test_no_owner_is_passed_over_and_a_bank_account_and_a_creditor_id_are_enough(alpha):
    bank = {"iban": OUR_IBAN, "creditor_id": CREDITOR_ID}
    await alpha.run("owner add", name="oak", **bank)
    await alpha.run("driver add", name="Flat 1", iban=IBAN, mandate="M1", mandate_date="2026-10-01", owner="oak")
    await alpha.run("driver set", name="Flat 1", legal_name="Quay AS")
    await alpha.run("fee add", name="bay", driver="Flat 1", amount="5", currency="EUR", vat="0", owner="oak")
    await alpha.clock.jump(31 * 86400)
    await alpha.run("month close", month="2027-01", owner="oak")
    with pytest.raises(Refused, match="with --owner: oak"):
        await alpha.run("debit create")
    file = await alpha.run("debit create", owner="oak")
    texts = valid_file(await alpha.download("debit get", id=file["id"]))
    assert (texts("Cdtr/Nm"), texts("Dbtr/Nm")) == (["oak"], ["Quay AS"])
    assert (await alpha.run("invoice show", id=file["debits"][0]["number"]))["buyer"]["legal_name"] == "Quay AS"


async def test_a_list_names_employers_who_are_further_down_in_it(alpha):
    await alpha.run("driver add", name="Flat 1")
    rows = "Name;Paid by\nFlat 1;acme\nFlat 2;Acme\nAcme;\n"
    with pytest.raises(Refused, match=r"row 5.*Nobody"):
        await alpha.run("driver import", file=upload(rows + "Flat 3;Nobody\n"))
    assert (await alpha.run("driver import", file=upload(rows)))["changed"] == 1
    assert await alpha.column("driver list", "paid_by") == [None, "Acme", "Acme"]
    assert (await alpha.run("driver import", file=upload(rows)))["unchanged"] == 3


async def test_only_finance_sees_and_changes_bank_details(alpha):
    keys = {role: (await alpha.run("key add", name=role, role=role))["key"] for role in ("finance", "operator")}
    await alpha.run("driver add", keys["operator"], name="Flat 1", country="Deutschland")
    mandate = {"name": "Flat 1", "iban": "nl91 abna 0417 1643 00", "mandate": "M-1", "mandate_date": "31.10.2026"}
    for key, fields, reason in [
        ("operator", mandate, "needs the role finance"),
        ("finance", {"email": "x@example.org"}, "needs the role operator"),
        ("finance", mandate | {"iban": "NL91ABNA0417164301"}, "not an IBAN"),
        ("finance", mandate | {"mandate_date": "2027-02-01"}, "future"),
        ("finance", {"mandate": "M-1"}, "needs both"),
    ]:
        with pytest.raises(Refused, match=reason):
            await alpha.run("driver set", keys[key], **{"name": "Flat 1"} | fields)
    stored = await alpha.run("driver set", keys["finance"], **mandate)
    assert picked([stored], "iban", "mandate_date", "country") == [(IBAN, "2026-10-31", "DE")]
    assert (await alpha.run("driver list", keys["operator"]))[0]["iban"] == "NL***4300"
    assert "4300" not in str(await alpha.run("audit list"))
    assert picked([await alpha.run("driver set", name="Flat 1", iban="")], "mandate", "mandate_date") == [(None, None)]
