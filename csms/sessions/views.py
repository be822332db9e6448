"""Charging sessions as the API, the commands and the pages show them."""

from collections.abc import Mapping
from datetime import datetime
from typing import Literal

from pydantic import Field

from csms.db.isolation.connections import across_owners
from csms.db.pool import Db, Row
from csms.operations.declare import Context, Output
from csms.operations.fields import Money, Number
from csms.operations.keyset import KeysetQuery
from csms.operations.token_masks import may_see_cards
from csms.sessions.cost.session_costs import COST_SQL, PricedSession, price_sessions
from csms.sessions.energy.readings import energy_so_far
from csms.tariffs.pricing.calculation import Unpriced


class SessionView(Output):
    """A charging session: one car's charge at one connector, from its start to its stop."""

    id: int
    site: str | None
    charger: str
    connector: int | None
    token: str | None = Field(description="The token, or a Service token's id. Masked unless you may list cards.")
    driver: str | None
    provider: str | None = Field(description="The home provider, if the driver is a guest.")
    priority: str | None = Field(description="The priority level now, or after the end the level at the start.")
    state: Literal["active", "ended"]
    started_at: datetime
    ended_at: datetime | None
    energy_wh: Number
    cost: Money | None = Field(description="The cost with VAT. It is null if there is no tariff.")
    currency: str | None
    flags: list[str] = Field(description="What a person should review. A flagged charging session is not billed.")
    review: Literal["approved", "corrected", "void"] | None
    bill: int | None = Field(description="The id of its bill, once it has one.")
    signed_values: list[str] = Field(
        description="The meter's signed readings, unchanged, after the end. One that may name a hidden token is ***."
    )


async def session_views(
    db: Db, condition: str, *values: object, limit: int | None = None, priced: bool = True
) -> list[SessionView]:
    """Return the charging sessions `s` that meet an SQL condition, newest first.

    Pricing those that have no bill is most of the work. Without `priced` it is left out.
    """
    query = f"""
        select {COST_SQL}, site.name as site, e.number as connector, s.userid as token,
               coalesce(c.ocpp_id, '-') as charger,  -- an owner does not see the charger of another
               d.name as driver, p.provider_id as provider, s.signed_values, s.review, b.gross as cost, b.currency,
               s.approved_flags as approved,
               s.bill_id as bill, array(select unnest(s.flags) except select unnest(s.approved_flags)) as flags,
               case when s.ended_at is null then s.current_priority else s.priority end as priority,
               case when s.ended_at is null then 'active' else 'ended' end as state
        from sessions s left join chargers c on c.id = s.charger_id left join sites site on site.id = s.site_id
        left join evses e on e.id = s.evse_id left join drivers d on d.id = s.driver_id
        left join peers p on p.id = s.peer_id left join bills b on b.id = s.bill_id and s.ended_at is not null
        where {condition} order by s.id desc limit ${len(values) + 1}"""
    rows = await db.fetch(query, *values, limit)
    unbilled = [row for row in rows if priced and row["cost"] is None and row["review"] != "void"]
    async with across_owners(db) as whole:  # a guest may have a tariff of the provider's
        costs = await price_sessions(whole, unbilled)
    return [_view(row, costs.get(row["id"])) for row in rows]


async def search_sessions(ctx: Context, query: KeysetQuery, names: Mapping[str, str]) -> None:
    """Add the user's search to a query: by those names, and by the beginning of a token.

    Tokens and PINs that are hidden from the user are not searched, or they could be guessed digit by digit.
    """
    token = "s.userid" if may_see_cards(ctx.principal) else None
    await query.search_names(ctx.db, names, beginning_of=token, provided="without_pin(s.userid) = s.userid")


def _view(row: Row, priced: PricedSession | Unpriced | None) -> SessionView:
    energy_wh, flags = energy_so_far(row)
    fields = {**row, "energy_wh": energy_wh, "flags": sorted({*row["flags"], *flags})}
    if isinstance(priced, PricedSession):
        fields |= {"cost": priced.cost.gross, "currency": priced.cost.currency}
        if row["driver"] or row["provider"]:  # billing stores these in a moment
            fields["flags"] = sorted({*fields["flags"], *priced.doubts - {*row["approved"]}})
    return SessionView(**fields)
