import asyncio
import itertools
from dataclasses import replace
from decimal import Decimal

import pytest

from csms.billing.bank.formats.files import read_statements
from csms.billing.bank.importing import import_statement
from csms.billing.transaction import begin_accounting
from tests.support.money import charge, picked
from tests.support.provider import Refused, upload
from tests.support.sample_data.bank_files import (
    ACCOUNT,
    PAYER_ACCOUNT,
    batch,
    camt,
    collected,
    collection,
    mt940,
    returned,
    reversed_,
    transfer,
    zipped,
)
from tests.support.virtual_time import LoopClock
from tests.support.waiting import until


@pytest.fixture
def clock():
    return LoopClock("2027-01-02T12:00")


@pytest.fixture
async def references(alpha, wire):
    """Drivers 0 to 3 owe 10, 20, 30 and 45 on the invoices ALPHA-000001 to 4."""
    await alpha.run("provider set", timezone="UTC", legal_name="Alpha", iban=ACCOUNT)
    await alpha.run("tariff add", name="day", currency="EUR", per_kwh="1", vat="0")
    await alpha.yard(4, tariff="day")
    charger = await wire()
    for n, kwh in enumerate((10, 20, 30, 45)):
        await charge(charger, f"T{n}", kwh * 1000, f"2026-12-0{n + 1}T01:00:00Z", f"2026-12-0{n + 1}T12:00:00Z")
    await alpha.run("month close", month="2026-12")
    return [row[0] for row in await alpha.db.fetch("select payment_reference from invoices order by id")]


async def imported(provider, content, **fields):
    result = await provider.run("bank import", file=upload(content, "statement"), **fields)
    return result["booked"], result["unmatched"], result["known"]


async def owed(db):
    return [amount for (amount,) in await db.fetch("select owed from invoices order by id")]


async def balance(db, account="bank"):
    query = "select coalesce(sum(amount * ((debit = $1)::int - (credit = $1)::int)), 0) from ledger_entries"
    return await db.fetchval(query, account)


async def make_debits(db):
    await db.execute("insert into debit_files values (default, 1, 'DD2701023F9A0B77C1DE', '{}', 'ID', now())")
    return await db.fetch(
        """insert into debits
           (file_id, payment_information_id, end_to_end_id, invoice_id, driver_id, amount, collect_on)
           select 1, message_id || '-B001', message_id || '-00000' || i.id, i.id, driver_id, owed, '2027-01-02'
           from invoices i, debit_files order by i.id
           returning *"""
    )


async def outcome(provider, files):
    """What is owed, the bank's balance and the number of unmatched entries after these files. Nothing is kept."""
    async with provider.db.acquire() as db:
        await (transaction := db.transaction()).start()
        tx = await begin_accounting(db, provider.clock.now())
        for statement in [each for content in files for each in read_statements("f", content)]:
            await import_statement(tx, 1, statement)
        waiting = await db.fetchval("select count(*) from bank_entries where state = 'unmatched'")
        found = await owed(db), await balance(db), waiting
        await transaction.rollback()
    return found


async def test_files_of_the_same_days_book_each_payment_once_in_any_order(alpha, references):
    twins = [transfer(5, references[1]), transfer(5, references[1])]
    parts = [transfer(10, structured=references[0]), transfer(7, "alpha 000003")]
    day = [*twins, batch(parts), transfer(800, "Rent")]
    unnumbered = [replace(entry, reference="") for entry in day]
    files = [camt(day, details=False), camt(day[:3], 54), mt940(day), camt(unnumbered)]
    for first, second in itertools.permutations(files, 2):
        assert await outcome(alpha, [first, second, files[1], first, second]) == ([0, 10, 23, 45], 27, 1)
    for order in itertools.permutations([files[0], camt(parts, 54), files[2]]):
        assert await outcome(alpha, order * 2) == ([0, 10, 23, 45], 27, 1)

    # Equal transfers in two notifications, or on two pages of one day.
    pages = [camt([unnumbered[0]], opening=opening) for opening in (0, 5)]
    for both in (
        [camt([each], 54) for each in twins],
        pages,
        pages[::-1],
        [zipped(a=pages[0], b=pages[1], c=pages[1])],
    ):
        assert await outcome(alpha, [*both, *both, mt940(twins)]) == ([10, 10, 30, 45], 10, 0)
    assert await outcome(alpha, [mt940(twins), mt940(twins, account=ACCOUNT)]) == ([10, 10, 30, 45], 10, 0)
    tomorrow = replace(unnumbered[0], day="2027-01-03")
    assert await outcome(alpha, [pages[0], camt([unnumbered[0], tomorrow])]) == ([10, 10, 30, 45], 10, 0)

    assert await outcome(alpha, [camt([reversed_(twins[0])], 54), camt(twins, 54)]) == ([10, 15, 30, 45], 5, 0)

    debits = await make_debits(alpha.db)
    await alpha.clock.jump(3 * 86400)
    whole, back = collection(debits), returned(debits[1], fee=3)
    singles = camt([collected(debit) for debit in debits], 54)
    files = [camt([whole, back], details=False), camt([whole], 54), mt940([whole, back]), singles, camt([back], 54)]
    for first, second in itertools.permutations(files, 2):
        if {first, second} != {files[1], singles}:  # one bank sends one of these
            assert await outcome(alpha, [first, second, files[0]]) == ([0, 20, 0, 0], 82, 0)
    short_id = mt940([replace(whole, batch="")]).replace(b"NONREF", b"DD2701023F9A0B77")
    assert await outcome(alpha, [short_id]) == ([0] * 4, 105, 0)
    later = {"day": "2027-01-04", "text": f"{debits[1]['end_to_end_id']} {references[1]}"}
    assert await outcome(alpha, [files[0], mt940([transfer(20, **later)])]) == ([0] * 4, 102, 0)
    net = collection([debits[0], *debits[2:]])
    with_reject = batch([*whole.parts, returned(debits[1])])
    for content in camt([net], details=False), mt940([net], dutch=True), camt([with_reject]), camt([net]):
        assert await outcome(alpha, [content, content]) == ([0, 20, 0, 0], 85, 0)
    assert await outcome(alpha, [camt([whole]), camt([collection(debits)], details=False)]) == ([0] * 4, 105, 1)


async def test_transfers_are_booked_by_reference_and_a_person_decides_on_the_rest(alpha, references):
    await alpha.run("driver pay", name="Driver 0", amount="10")
    await alpha.run("driver pay", name="Driver 3", amount="5", reference="cash")
    taken_back = transfer(4, references[2], fee=Decimal(1))
    entries = [
        transfer(10, references[0]),
        transfer(25, f"Strom {' '.join(references[1].lower())}"),
        taken_back,
        transfer(5, references[3]),
        transfer(30, "Strom", name="Driver 2"),
        transfer(900, f"Rent and {references[3]}"),
        transfer(45, references[3], currency="CHF"),
        transfer(-60, "Gardener", name="A Stranger"),
        transfer(45, references[3], pending=True),
    ]
    results = await asyncio.gather(imported(alpha, camt(entries)), imported(alpha, camt(entries)))
    assert sorted(results) == [(0, 0, 8), (2, 5, 1)]
    assert (await owed(alpha.db), await balance(alpha.db, "bank-fees")) == ([0, 0, 25, 40], 1)
    assert (await alpha.run("driver show", name="Driver 1"))["balances"] == [{"currency": "EUR", "owes": "-5.00"}]
    with pytest.raises(Refused, match="the bank entry 2 of 2027-01-02 has booked this amount already"):
        await alpha.run("driver pay", name="Driver 1", amount="25")
    assert await imported(alpha, camt([reversed_(taken_back, fee=0, amount=Decimal(-4))])) == (1, 0, 0)
    assert (await owed(alpha.db), await balance(alpha.db)) == ([0, 0, 30, 40], 40)

    doubt, unnamed, rent, francs, gardener = reversed(await alpha.run("bank list"))
    assert [each["reason"] for each in (doubt, rent, francs)] == [
        "it may be a payment that is booked already",
        "it is more than is owed",
        "its invoice is in another currency",
    ]
    assert picked(unnamed["suggestions"], "invoice", "reason") == [("ALPHA-000003", "same name")]
    for entry, fields, refusal in (
        (doubt, {"driver": ["Driver 3"]}, "it looks like the payment 2"),
        (francs, {"invoice": ["ALPHA-000004"]}, "the invoice is in EUR"),
        (unnamed, {"invoice": ["ALPHA-000003=31"]}, "add up to 31.00 EUR, not 30.00"),
        (unnamed, {"invoice": ["ALPHA-000003=0"]}, "must not be 0"),
        (unnamed, {"payment": [1]}, "cannot belong"),
    ):
        with pytest.raises(Refused, match=refusal):
            await alpha.run("bank match", id=entry["id"], **fields)
    await alpha.run("bank match", id=doubt["id"], payment=[doubt["suggestions"][0]["payment"]])
    await alpha.run("bank match", id=rent["id"], invoice=["alpha-000004"], ignore_rest=True)
    await alpha.run("bank match", id=unnamed["id"], invoice=["ALPHA-000003=12,50"], driver=["Driver 0"])
    assert (await owed(alpha.db), await balance(alpha.db)) == ([0, 0, Decimal("17.5"), 0], 110)
    with pytest.raises(Refused, match="is booked; undo that first"):
        await alpha.run("bank ignore", entry=[gardener["id"], unnamed["id"]])
    for entry_id in unnamed["id"], 2, 2:
        await alpha.run("bank undo", id=entry_id)
    assert await imported(alpha, camt(entries)) == (0, 0, 8)
    assert (await owed(alpha.db), await balance(alpha.db)) == ([0, 20, 30, 0], 55)

    assert await alpha.run("bank ignore", entry=[gardener["id"], francs["id"]]) == {"ignored": 2}
    assert await imported(alpha, mt940(entries[7:8])) == (0, 0, 1)
    assert picked(await alpha.run("bank list", state="ignored"), "name", "iban", "text") == [(None, None, None)] * 2
    assert b"Rent and" in await alpha.download("driver export", name="Driver 3")
    for name in "Driver 2", "Driver 3":
        await alpha.run("driver erase", name=name, anyway=True)
    assert [row[0] for row in await alpha.db.fetch("select entry_id from bank_entry_details order by 1")] == [1, 2]

    with pytest.raises(Refused, match="statement, b: it is not a bank statement"):
        await imported(alpha, zipped(a=camt([transfer(1, references[1])]), b=b"?"))
    other = await alpha.run("bank import", file=upload(camt([transfer(1, references[1])], account=PAYER_ACCOUNT)))
    assert (other["booked"], other["notes"]) == (
        1,
        [f"The account {PAYER_ACCOUNT} is not the IBAN on the invoices."],
    )


async def test_a_person_says_which_debits_a_short_batch_lacks(alpha, references):
    debits = await make_debits(alpha.db)
    short = collection([*debits[:2], debits[3]])  # 30 less: one debit, or two others
    assert await imported(alpha, camt([short], details=False)) == (0, 1, 0)
    with pytest.raises(Refused, match=r"add up to 95\.00 EUR, not 75\.00"):
        await alpha.run("bank match", id=1, rejected=["ALPHA-000001"])
    await alpha.run("bank match", id=1, rejected=["ALPHA-000001", "ALPHA-000002"])
    assert await owed(alpha.db) == [10, 20, 0, 0]
    await alpha.run("bank undo", id=1)
    assert await alpha.db.fetchval("select array_agg(distinct state) from debits") == ["pending"]
    await alpha.run("bank match", id=1, rejected=["ALPHA-000003"])
    assert await imported(alpha, mt940([transfer("-12.75", "Return", reason="AM04")])) == (0, 1, 0)
    assert (await alpha.run("bank match", id=2, invoice=["ALPHA-000001"]))["fee"] == "2.75"
    assert (await owed(alpha.db), await balance(alpha.db)) == ([10, 0, 30, 0], Decimal("62.25"))


async def test_a_debit_that_a_person_has_handled_is_still_booked_once(alpha, references):
    debits = await make_debits(alpha.db)
    less_a_fee = replace(collected(debits[0]), amount=Decimal("9.75"))
    assert await imported(alpha, camt([less_a_fee])) == (0, 1, 0)
    for _ in range(2):
        await alpha.run("bank undo", id=1)
        assert (await alpha.run("bank match", id=1, invoice=["ALPHA-000001"]))["fee"] == "0.25"
    await alpha.run("debit confirm", id=1)
    assert (await owed(alpha.db), await balance(alpha.db)) == ([0] * 4, Decimal("104.75"))
    await imported(alpha, camt([collection(debits[1:3])]))  # the last was rejected after all
    assert (await owed(alpha.db), await balance(alpha.db)) == ([0, 0, 0, 45], Decimal("59.75"))


async def test_a_debit_that_the_bank_shows_with_no_id_is_known_by_its_text(alpha, references):
    await make_debits(alpha.db)
    entries = [transfer(10, f"ALPHA-000001 {references[0]}"), transfer(20, references[1])]  # the second is a transfer
    assert await imported(alpha, mt940(entries)) == (2, 0, 0)
    states = await alpha.db.fetchval("select array_agg(state order by id) from debits")
    assert states == ["collected", "pending", "pending", "pending"]
    await alpha.run("debit confirm", id=1)
    assert await balance(alpha.db) == 10 + 2 * 20 + 30 + 45


async def test_peers_book_a_payment_once_whichever_of_them_hears_first(alpha, beta, wire):
    await alpha.run("provider set", timezone="UTC", legal_name="Alpha AS", address="Road 1, Town", vat_id="NO1")
    await alpha.yard(per_kwh="1", timezone="UTC")
    await beta.yard()
    await alpha.pair(beta, legal_name="Beta GmbH", address="Weg 2", vat_id="DE2")
    charger = await wire()
    for _ in range(3):
        await charge(charger, "BETA*T0", 1000, charger.clock.stamp(600), charger.clock.stamp())
    await until(lambda: alpha.column("invoice list", "state"), ["accepted"] * 3)
    due = Decimal("1.20")

    # A wrong match of theirs must not stand in the way of the peer's report.
    assert await imported(alpha, camt([transfer(due, "Thanks")])) == (0, 1, 0)
    await alpha.run("bank match", id=1, invoice=["ALPHA-000001"])
    await alpha.run("bank undo", id=1)
    await beta.run("invoice pay", id="ALPHA-000001", reference="transfer 2041")
    await until(lambda: owed(alpha.db), [0, due, due])
    texts = ["transfer 2041", "ALPHA-000002, ALPHA-000003"]
    assert await imported(alpha, camt([transfer(due, texts[0]), transfer(2 * due, texts[1])])) == (1, 0, 1)
    assert await imported(beta, mt940([transfer(-due, texts[0]), transfer(-2 * due, texts[1])])) == (1, 0, 1)
    await until(lambda: alpha.db.fetchval("select count(*) from late_payment_reports"), 2)
    with pytest.raises(Refused, match="nothing on it can be paid"):
        await beta.run("invoice pay", id="ALPHA-000002", reference="again")
    assert (await owed(alpha.db), await owed(beta.db)) == ([0] * 3, [0] * 3)
    assert (await balance(alpha.db), await balance(beta.db)) == (3 * due, -3 * due)
    assert await beta.column("invoice list", "reason") == [None] * 3
    for one, other in (alpha, beta), (beta, alpha):
        books = await one.download("peer export", id=other.name)
        await other.run("peer recover", id=one.name, file=upload(books))
    assert (await balance(alpha.db), await balance(beta.db)) == (3 * due, -3 * due)

    # The peer hears that a payment was undone, and its books cannot follow by themselves.
    await beta.run("bank undo", id=2)
    await until(lambda: beta.db.fetchval("select count(payment_objection) from invoices"), 2)
    await beta.run("bank match", id=2, invoice=["ALPHA-000002=0.50"], ignore_rest=True)
    with pytest.raises(Refused, match="has booked this amount already"):
        await beta.run("invoice pay", id="ALPHA-000002", reference="part", amount="0.50")


async def test_the_account_chooses_the_owner_and_matches_stay_within_it(alpha, references):
    await alpha.run("owner add", name="elm", iban=PAYER_ACCOUNT)
    await alpha.run("driver add", name="Flat 1", owner="elm")
    elm = (await alpha.run("key add", name="elm", role="finance", owner="elm"))["key"]
    entries = [transfer(10, references[0], name="Driver 0")]
    with pytest.raises(Refused, match="not clear whose account"):
        await imported(alpha, camt(entries, account="NL91ABNA0417164300"))
    with pytest.raises(Refused, match="not this owner's IBAN"):
        await imported(alpha, camt(entries), api_key=elm)
    assert await imported(alpha, camt(entries, account=PAYER_ACCOUNT), api_key=elm) == (0, 1, 0)
    assert await imported(alpha, mt940(entries, account="12030000/202051")) == (0, 0, 1)
    assert await imported(alpha, mt940([*entries, transfer(1)])) == (1, 1, 0)
    assert picked(await alpha.run("bank list", api_key=elm), "id", "suggestions") == [(1, [])]
    for fields in {"invoice": ["ALPHA-000002"]}, {"driver": ["Driver 1"]}, {"id": 3, "api_key": elm, "payment": [1]}:
        with pytest.raises(Refused, match="there is no"):
            await alpha.run("bank match", **{"id": 1} | fields)
    await alpha.run("bank match", api_key=elm, id=1, driver=["Flat 1"])
    await alpha.run("bank undo", api_key=elm, id=1)
    assert await alpha.run("bank ignore", api_key=elm, all=True) == {"ignored": 1}
    assert await alpha.column("bank list", "id") == [3]
