"""The alert about a charger that would decide wrongly while offline, at sites that have no controller to raise it."""

from csms.common.messages import Message
from csms.db.pool import transaction
from csms.events.alert_types import AlertType
from csms.events.alerts import sync_alerts
from csms.events.log import EVENTS_APPENDED
from csms.services import Services

_ALERT = AlertType.NO_OFFLINE_AUTHORIZATION


async def sync_offline_alerts(services: Services) -> None:
    """Open and clear these alerts at every site without a limit, by its chargers' stored problems."""
    query = """
        select root.site_id, coalesce(found.problems, '{}') from circuits root
        left join (select k.site_id, jsonb_object_agg(c.ocpp_id, u.offline_problem) as problems
                   from setups u join chargers c on c.id = u.charger_id join circuits k on k.id = c.circuit_id
                   where u.offline_problem is not null and c.state = 'active'
                     and k.site_id in (select site_id from circuits where limit_amps is null) group by 1) found
                  using (site_id)
        where root.parent_id is null and root.limit_amps is null and (found.problems is not null or exists (
            select from alerts a where a.site_id = root.site_id and a.condition = $1 and a.cleared_at is null))"""
    for site_id, problems in await services.pool.fetch(query, _ALERT):
        present = {
            (_ALERT, name): Message("alert-offline-decisions", problem=Message.of(problem))
            for name, problem in problems.items()
        }
        async with transaction(services.pool) as db:
            await sync_alerts(db, site_id, present, services.clock.now(), among=[_ALERT])
        services.bus.publish(EVENTS_APPENDED, None)
