"""Reading bills for commands and pages."""

from datetime import datetime

from pydantic import Field

from csms.billing.model import Direction
from csms.db.pool import Db, Row
from csms.operations.declare import Output
from csms.operations.fields import Money, Number

# The condition that the bill `b` is for the driver $1's own charging, whoever pays.
CHARGED_BY_SQL = "(b.charged_by_id = $1 or b.driver_id = $1 and b.charged_by_id is null)"
# The condition that a bill passes a peer's bill on to the driver $1, and still stands.
PASSED_ON_SQL = f"{CHARGED_BY_SQL} and b.passes_on_id is not null and b.credits_id is null and credit.id is null"
LINES_SQL = "coalesce(nullif(b.document->'lines', 'null'), '[]') as lines"


class BillView(Output):
    """A bill or a credit for one charging session."""

    id: int
    billid: str = Field(description="The id that its sender gave it.")
    direction: Direction
    month: str
    driver: str | None
    charged_by: str | None = Field(description="Who charged, if the driver on the bill pays for somebody else.")
    peer: str | None = Field(description="On a driver's bill, the peer at whose charger they charged.")
    session: int | None
    token: str
    site: str | None
    charger: str
    started_at: datetime
    ended_at: datetime
    energy_wh: Number
    net: Money
    vat: Money
    gross: Money
    currency: str
    credits: int | None = Field(description="The bill that this one cancels.")
    credited_by: int | None
    connector: int | None = Field(description="Not known for a peer's charger.")


async def bill_amounts(db: Db, condition: str, *values: object) -> list[Row]:
    """Return only the amounts and the lines of the bills `b` that meet an SQL condition."""
    columns = f"b.id, b.driver_id, b.currency, b.net, b.gross, {LINES_SQL}"
    return await db.fetch(f"select {columns} from bills b where {condition} order by b.id", *values)


async def bill_rows(db: Db, condition: str, *values: object, lines: bool = False) -> list[Row]:
    """Return the fields of the bills `b` that meet an SQL condition, with the time zone of their site."""
    lines_sql = f", {LINES_SQL}" if lines else ""
    return await db.fetch(
        f"""select b.id, b.billid, b.direction, to_char(b.month, 'YYYY-MM') as month, d.name as driver, b.driver_id,
                   (select name from drivers where id = b.charged_by_id) as charged_by,
                   p.provider_id as peer, b.session_id as session, b.document->>'userid' as token,
                   b.document->>'cpid' as charger, (b.document->>'start')::timestamptz as started_at,
                   (b.document->>'end')::timestamptz as ended_at, b.energy_wh, b.net, b.vat, b.gross, b.currency,
                   b.credits_id as credits, credit.id as credited_by, site.timezone, site.name as site,
                   b.document->'reverse_charge' = 'true' as reverse_charge,
                   coalesce(p.legal_name, p.provider_id) as peer_name,
                   (select number from evses where id = s.evse_id) as connector {lines_sql}
            from bills b left join drivers d on d.id = b.driver_id left join bills theirs on theirs.id = b.passes_on_id
            left join peers p on p.id = coalesce(b.peer_id, theirs.peer_id)
            left join bills credit on credit.credits_id = b.id
            left join sessions s on s.id = b.session_id left join sites site on site.id = s.site_id
            where {condition}""",
        *values,
    )
