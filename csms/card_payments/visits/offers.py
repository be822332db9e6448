"""What a visitor is offered at a charger, and beginning a visit there."""

from datetime import datetime
from decimal import Decimal
from typing import NamedTuple, get_args

from csms.accounts.payer_accounts import visitors_account
from csms.authorization.authorizer import Authorizer
from csms.authorization.decision import Decision, TokenStatus
from csms.billing.parties import missing_flags
from csms.card_payments.accounts import CheckoutAccounts
from csms.card_payments.payments import NewCardPayment, PlaceOfVisit, begin_payment
from csms.card_payments.providers.registry import PROVIDERS
from csms.card_payments.visits.budget import STOP_TAKES, most_cost
from csms.common.errors import Conflict
from csms.common.messages import Message
from csms.db.pool import Db, Row
from csms.fleet.lookup import lookup_charger
from csms.languages.language import Language
from csms.services import Services
from csms.sessions.remote import ConnectorUse, Hindrance, RefusalCause, connector_uses
from csms.tariffs.ocpi import Tariff
from csms.tariffs.seller import Seller, seller_of
from csms.tariffs.versions import assigned_sql, load_versions, version_sql
from csms.tariffs.wording import price_list

_USUAL_WATTS = 22_000
_PRICED = version_sql(
    f"coalesce(s.visitor_tariff_id, {assigned_sql('e.id', '$2', 'evse_id')}, {assigned_sql('s.id', '$2')})", "$2"
)
_CONNECTORS = f"""
    select e.id, e.number, s.owner_id, s.visitor_reserve, s.visitor_currency, a.provider, {_PRICED} as version_id,
           exists (select from visits where evse_id = e.id and stage = 'starting') as is_taken
    from evses e join chargers c on c.id = e.charger_id join circuits k on k.id = c.circuit_id
    join sites s on s.id = k.site_id join checkout_accounts a on a.owner_id = s.owner_id
    where c.id = $1 and s.visitor_reserve is not null and not c.free and c.state <> 'retired' order by e.number"""


class VisitOffer(NamedTuple):
    """One connector, as a visitor finds it."""

    place: PlaceOfVisit
    state: ConnectorUse
    prices: Message
    reserve: Decimal
    currency: str
    seller: Seller
    provider: str

    @property
    def obstacle(self) -> RefusalCause | None:
        """Why it cannot be started now."""
        return next((each for each in get_args(Hindrance) if each == self.state), None)

    @property
    def terms(self) -> str:
        """What changes whenever its price or the amount to reserve does."""
        return f"{self.place.tariff_version_id} {self.reserve}"


def unfit_terms(seller: Seller, tariff: Tariff | None, reserve: Decimal, currency: str) -> Message | None:
    """Return why visitors cannot be served on these terms, or None."""
    if tariff is None or tariff.currency != currency:
        return Message("visitors-need-tariff")
    has_vat = any(component.vat for component in tariff.components)
    if flags := missing_flags(seller._asdict(), needs_vat_id=has_vat):
        return Message("visitors-need-details", flags=flags)
    if seller.liable_for_vat and not tariff.states_vat:
        return Message("visitors-need-vat")
    is_enough = most_cost(tariff, Decimal(0), _USUAL_WATTS, 2 * STOP_TAKES, Decimal(0)) <= reserve
    return None if is_enough else Message("visitors-reserve-too-small")


async def offers_at(services: Services, authorizer: Authorizer, ocpp_id: str) -> list[VisitOffer]:
    """Return the connectors of a charger that visitors can pay for. At most chargers there are none."""
    pool, charger = services.pool, await lookup_charger(services.pool, ocpp_id)
    if not charger or not (rows := await pool.fetch(_CONNECTORS, charger.id, services.clock.now())):
        return []
    seller = await seller_of(pool, rows[0]["owner_id"])
    tariffs = await load_versions(pool, (row["version_id"] for row in rows))
    uses = await connector_uses(services, authorizer, charger, Decision(TokenStatus.ACCEPTED, ""))

    def offer(row: Row) -> VisitOffer:
        place = PlaceOfVisit(charger.site_id, row["id"], charger.ocpp_id, row["number"], row["version_id"])
        state = "in-use" if row["is_taken"] else uses[row["number"]]
        prices, provider = price_list(tariffs[row["version_id"]]), PROVIDERS[row["provider"]].title
        return VisitOffer(place, state, prices, row["visitor_reserve"], row["visitor_currency"], seller, provider)

    return [
        offer(row)
        for row in rows
        if not unfit_terms(seller, tariffs.get(row["version_id"]), row["visitor_reserve"], row["visitor_currency"])
    ]


async def site_tariff(db: Db, site_id: int, now: datetime) -> Tariff | None:
    """Return the tariff that visitors have at a site, but for connectors with one of their own."""
    query = f"select {_PRICED} from sites s, (select null::bigint as id) e where s.id = $1"
    version_id = await db.fetchval(query, site_id, now)
    return (await load_versions(db, [version_id])).get(version_id)


async def begin_visit(
    services: Services, accounts: CheckoutAccounts, offer: VisitOffer, seen_terms: str, language: Language
) -> str:
    """Begin a visit on the terms that the visitor has seen. Return the secret in the address of its page."""
    if seen_terms != offer.terms:
        raise Conflict("visit-price-changed")
    owner_id, place = offer.seller.owner_id, offer.place
    payer = await visitors_account(services.pool, owner_id)
    new = NewCardPayment(owner_id, payer, offer.reserve, offer.currency, language.code)
    title = language.gettext("{charger}, connector {number}", charger=place.charger, number=place.connector)
    return await begin_payment(services, accounts, new, title, place)
