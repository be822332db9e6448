"""Shows the price and the running cost on the displays of chargers that can do so."""

from decimal import Decimal

from csms.authorization.decision import Decision
from csms.common import logs
from csms.common.tasks import PeriodicTask, Tasks
from csms.db.pool import OUTAGE, Db
from csms.fleet.commands import Command, CommandOutcome, ShowCost, ShowMessage
from csms.fleet.dispatch import send
from csms.fleet.topics import CHARGER_READY, FLEET_CHANGED, SITE_CHANGED
from csms.languages.choice import language_for
from csms.languages.displays import DisplayText, display_text
from csms.services import Services
from csms.sessions.cost.session_costs import costs_where
from csms.sessions.flags import HELD_SQL
from csms.tariffs.versions import PRICES_CHANGED, assigned_sql, load_versions, tariff_at_charger, version_sql
from csms.tariffs.wording import price_list

_MESSAGE_ID = 8000
# We do not know what a display shows. It differs from every price, and from None for no message.
_UNKNOWN_TEXT = DisplayText("", "")
_BATCH_SIZE = 200
# Pricing by the time goes through every reading. A large fleet is told less often, so it takes a twentieth of our time.
_REST_TO_WORK = 19


async def prices_for(services: Services, charger_id: int, accepted: Decision) -> DisplayText | None:
    """Return the prices that this driver will pay at this charger, as text for its display."""
    if not (accepted.token_id or accepted.peer_id):
        return None
    payer = {"driver_id": accepted.driver_id, "peer_id": accepted.peer_id}
    tariff = await tariff_at_charger(services.pool, charger_id, services.clock.now(), **payer)
    language = await language_for(accepted.driver_language or accepted.provider_language)
    return display_text(price_list(tariff), language) if tariff else None


async def final_cost(db: Db, session_id: int) -> Decimal | None:
    """Return a charging session's cost with VAT, unless it is held or still waits for events.

    A fault in pricing is only logged, since it must not fail the charger's stop.
    """
    try:
        for _, cost in await costs_where(db, f"s.id = $1 and not {HELD_SQL} and not s.awaits_events", session_id):
            return cost.gross
    except OUTAGE:
        raise
    except Exception:
        logs.exception("a charging session could not be priced", session=session_id)
    return None


class CostDisplays:
    """Keeps the prices and the running costs on the displays up to date.

    It sends only what has changed. A charger that refuses is not asked again until it next connects.
    """

    def __init__(self, services: Services, tasks: Tasks) -> None:
        self._services, self._pool, self._tasks = services, services.pool, tasks
        self._prices: dict[int, DisplayText | None] = {}  # by charger
        self._costs: dict[int, Decimal] = {}  # by charging session
        self._refused: set[tuple[int, type[Command]]] = set()
        self._price_task = PeriodicTask("prices on displays", self._show_prices, services.clock, every_seconds=60)
        cost_task = PeriodicTask("running costs", self._show_costs, services.clock, every_seconds=60)
        self.tasks = self._price_task, cost_task
        services.bus.subscribe(PRICES_CHANGED, self._price_task.wake)
        services.bus.subscribe(FLEET_CHANGED, self._price_task.wake)
        services.bus.subscribe(SITE_CHANGED, self._price_task.wake)
        services.bus.subscribe(CHARGER_READY, lambda ready: self._on_ready(ready.charger_id))

    def _on_ready(self, charger_id: int) -> None:
        if self._prices.get(charger_id):
            self._prices[charger_id] = _UNKNOWN_TEXT  # it may have lost the message, or may still show it
        self._refused -= {(charger_id, ShowMessage), (charger_id, ShowCost)}
        self._price_task.wake()

    async def _show_prices(self) -> None:
        tariff_id = f"""coalesce({assigned_sql("e.id", "$1", "evse_id")}, {assigned_sql("k.site_id", "$1")})"""
        query = f"""select c.id, array_agg(distinct case when not c.free then {version_sql(tariff_id, "$1")} end),
                           (select language from installation)
                    from chargers c join evses e on e.charger_id = c.id left join circuits k on k.id = c.circuit_id
                    where c.online and c.shows_costs group by c.id"""
        chargers = await self._pool.fetch(query, self._services.clock.now())
        versions = await load_versions(self._pool, (key for _, keys, _ in chargers for key in keys))
        language = await language_for(chargers[0]["language"] if chargers else None)
        messages = {key: display_text(price_list(tariff), language) for key, tariff in versions.items()}
        for charger_id, keys, _ in chargers:
            text = messages.get(keys[0]) if len(keys) == 1 else None
            if text != self._prices.get(charger_id):
                self._prices[charger_id] = text
                self._send(charger_id, ShowMessage.of(_MESSAGE_ID, text))
        await self._services.clock.sleep(2)  # chargers return in crowds

    async def _show_costs(self) -> None:
        query = """select s.id, s.charger_id from sessions s join chargers c on c.id = s.charger_id
                   where s.occupies and s.ended_at is null and s.allowed and s.tariff_version_id is not null
                     and c.online and c.shows_costs"""
        running = await self._pool.fetch(query)
        wanted = [session_id for session_id, charger_id in running if (charger_id, ShowCost) not in self._refused]
        self._costs = {key: self._costs[key] for key in wanted if key in self._costs}
        for first in range(0, len(wanted), _BATCH_SIZE):
            began = self._services.clock.monotonic()
            for s, cost in await costs_where(self._pool, "s.id = any($1)", wanted[first : first + _BATCH_SIZE]):
                if cost.gross != self._costs.get(s["id"], 0):
                    self._costs[s["id"]] = cost.gross
                    self._send(s["charger_id"], ShowCost(s["transaction_id"], cost.gross))
            await self._services.clock.sleep(_REST_TO_WORK * (self._services.clock.monotonic() - began))

    def _send(self, charger_id: int, command: Command) -> None:
        async def deliver() -> None:
            outcome = (await send(self._services, charger_id, command)).outcome
            if outcome is CommandOutcome.REFUSED:
                self._refused.add((charger_id, type(command)))
            elif outcome is not CommandOutcome.ACCEPTED and isinstance(command, ShowMessage):
                self._prices[charger_id] = _UNKNOWN_TEXT

        if (charger_id, type(command)) not in self._refused:
            self._tasks.spawn_logged("showing a price", deliver())
