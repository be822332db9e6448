from decimal import Decimal

import pytest

from tests.maintenance.conftest import backed_up, restored, set_back  # noqa: F401
from tests.support.clients.visitor import Visitor
from tests.support.servers.stripe import KEY, StripeStandIn
from tests.support.waiting import until

SELLER = {"legal_name": "Alpha Ltd", "address": "1 Yard Road, Town", "vat_id": "DE123456789", "country": "DE"}


@pytest.fixture
def settings_of_alpha(slower_polls):
    return {}


@pytest.fixture
async def stripe(clock, loans):
    return await StripeStandIn(clock).serve(loans)


@pytest.fixture
async def open_yard(alpha, stripe):
    """A kWh costs 0.60 EUR with VAT, and 20 EUR are reserved."""
    await alpha.yard(1, per_kwh="0.50")
    await alpha.run("provider set", **SELLER)
    await alpha.run("checkout connect", secret_key=KEY, url=stripe.url)
    await alpha.run("visit open", site="yard", reserve="20")


class Phone(Visitor):
    def __init__(self, provider, stripe):
        super().__init__(provider)
        self.provider, self.stripe = provider, stripe

    async def scan(self, charger="CP0", connector=1):
        self.code = (await self.provider.column("charger code", "url", id=charger))[connector - 1]
        return await self.get(self.code)

    async def begin(self, **where):
        """Up to Stripe's page, whose address it returns."""
        form = (await self.scan(**where)).form
        return await self.follow(await self.post(self.code, **form))

    async def follow(self, answer):
        assert answer.status == 303, answer.text
        self.page = answer.headers["Location"].removesuffix("/checkout")
        self.id = await self.provider.db.fetchval("select max(id) from card_payments")
        return (await self.get(answer.headers["Location"])).headers["Refresh"].removeprefix("0; url=")

    async def pay(self, url=None, *, comes_back=True, **where):
        back, self.intent = self.stripe.pay(url or await self.begin(**where))
        if comes_back:
            assert (await self.get(back)).headers["Location"] == self.page

    async def start(self, charger, wh=1000, **paying):
        """Pay, and have a charger that is driven by hand begin with the token that it is sent."""
        before = len(charger.sent("RemoteStartTransaction"))
        await self.pay(**paying)
        (start,) = await until(lambda: charger.sent("RemoteStartTransaction")[before:])
        assert await charger.start(start["idTag"], wh, at=charger.clock.stamp()) == "Accepted"
        self.token = start["idTag"]

    async def text(self):
        return (await self.get(self.page)).text

    async def visit(self):
        return await self.provider.run("visit show", id=self.id)

    async def reaches(self, seconds=120, **fields):
        async def probe():
            visit = await self.visit()
            return {name: visit[name] for name in fields}

        await until(probe, fields, seconds)
        return await self.visit()

    @property
    def kept(self):
        return self.stripe.kept(self.intent)


@pytest.fixture
def phone(alpha, stripe, stack):
    def new():
        stack.push_async_callback((made := Phone(alpha, stripe)).http.close)
        return made

    return new


async def balances(provider):
    """The accounts that are not at zero, each with its debits less its credits."""
    query = """select account, sum(amount) from (select debit as account, amount from ledger_entries
               union all select credit, -amount from ledger_entries) sides group by 1 having sum(amount) <> 0"""
    return {account: str(amount) for account, amount in await provider.db.fetch(query)}


async def assert_books_agree(provider, stripe):
    await until(lambda: provider.db.fetchval("select count(due_at) from card_payments"), 0, seconds=900)
    found = await balances(provider)
    assert Decimal(found.get("card-payments", 0)) * 100 == sum(map(stripe.kept, stripe.intents.values()))
    assert not found.keys() & {"bank", "driver-receivable"}
    assert "requires_capture" not in {intent["status"] for intent in stripe.intents.values()}
    documents = "select coalesce(sum(amount), 0), coalesce(max(owed), 0) from invoices"
    paid = Decimal(found.get("card-payments", 0)) + Decimal(found.get("written-off", 0))
    assert tuple(await provider.db.fetchrow(documents)) == (paid, 0)
