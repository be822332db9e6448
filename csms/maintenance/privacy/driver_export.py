"""`csms driver export`: all that is stored about a driver."""

import orjson

from csms.accounts.drivers import OneDriver, find_driver
from csms.authorization.tokens.local import holder_sql
from csms.billing.bank.booking import MATCHED_SQL, NAMES_DRIVER_SQL
from csms.billing.peer_bills.originals import DRIVERS_ORIGINALS_SQL
from csms.common.messages import Message
from csms.db.pool import transaction
from csms.operations import audit
from csms.operations.declare import Context, Download, Role, operation
from csms.operations.token_masks import hide_tokens
from csms.power.priority_record.timing import Timing

# The query for each section of the file, about the driver $1. Amounts are text, as everywhere in the API.
_SECTIONS = {
    "driver": """select name, email, reference, prepaid, with_rent, language, browser_language, page,
                        legal_name, address, country, vat_id, iban, bic, mandate, mandate_date,
                        overdue as blocked_for_debt,
                        employer_email, (select name from drivers e where e.id = drivers.payer_id) as paid_by,
                        exists (select from drivers_to_notify where driver_id = $1) as wants_email,
                        (select max(number) from account_numbers where driver_id = $1) as debtor_number
                 from drivers where id = $1""",
    "groups": "select name from driver_groups join driver_group_members on group_id = id where driver_id = $1",
    "former_groups": """select name, nullif(joined_at, '-infinity') as joined_at, left_at
                        from former_group_members join driver_groups on group_id = id where driver_id = $1""",
    "former_payers": """select name, until from former_payers f join drivers d on d.id = f.payer_id
                        where driver_id = $1 order by f.id""",
    "fees": """select name, to_char(from_month, 'YYYY-MM') as from_month, to_char(last_month, 'YYYY-MM') as last_month,
                      net::text, currency, vat_percent::text
               from fees join fee_amounts on fee_id = id where driver_id = $1 order by id, 2""",
    "tokens": """
        select t.uid as id, t.kind, t.state, t.note, nullif(h.held_from, '-infinity') as held_from,
               (select min(held_from) from token_holders where token_id = t.id and held_from > h.held_from) held_until
        from token_holders h join tokens t on t.id = h.token_id where h.driver_id = $1 order by t.id, h.held_from""",
    "priority_grants": """
        select t.uid as token, g.level, g.authority, g.valid_from, g.valid_until, g.revoked_at
        from grants g join tokens t on t.id = g.token_id
        where t.id in (select token_id from token_holders where driver_id = $1) order by g.id""",
    "emergency_visits": """
        select s.id as session, v.level, v.timing,
               array(select to_json(o) from (select started_at, ended_at, least_amps, most_amps, state, cause
                                             from emergency_offers where session_id = s.id order by 1) o) as offers
        from emergency_visits v join sessions s on s.id = v.session_id where s.driver_id = $1 order by s.id""",
    "refusals": f"""
        select e.at, t.uid as token, c.ocpp_id as charger, e.details->>'level' as level,
               coalesce(e.details->'cause'->>'text', e.details->>'cause') as cause
        from events e join tokens t on lower(t.uid) = lower(e.details->>'token')
        left join chargers c on c.id = e.charger_id
        where e.kind = 'priority.refused' and e.details->>'provider' is null and {holder_sql("t.id", "e.at")} = $1
        order by e.id""",
    "usual_need": "select energy_wh, by_time from driver_needs where driver_id = $1",
    "personal_link": "select made_at, by_email from driver_links where driver_id = $1",
    "sign_ins": "select began_at, used_at, by_email from driver_sign_ins where driver_id = $1 order by began_at",
    "sign_in_emails": """select expires_at, used_by is not null as used, return_path as for_page
                         from driver_sign_in_requests where $1 = any(driver_ids) order by id""",
    "authorizations": """
        select a.created_at as at, a.userid as token, c.ocpp_id as charger, p.provider_id as provider
        from authorizations a left join chargers c on c.id = a.charger_id left join peers p on p.id = a.peer_id
        where a.driver_id = $1 order by a.id""",
    "sessions": """
        select s.id, site.name as site, c.ocpp_id as charger, s.userid as token, s.vehicle_id, s.priority, s.started_at,
               s.ended_at, s.energy_wh, s.stop_reason, s.flags, s.review, s.review_note, s.signed_values,
               array(select to_json(n) from (select source, energy_wh, leaves_at from session_needs
                                             where session_id = s.id) n) as needs,
               array(select json_strip_nulls(to_json(r)) from (
                   select at, energy_wh, power_w, soc_percent from readings where session_id = s.id order by at) r
               ) as readings
        from sessions s join chargers c on c.id = s.charger_id left join sites site on site.id = s.site_id
        where s.driver_id = $1 order by s.id""",
    "started_at_other_providers": """
        select p.provider_id as provider, cpid as charger, connector, started_at, a.address, reserved_until, energy_wh,
               cost::text, a.currency
        from away_charges a join peers p on p.id = a.peer_id where driver_id = $1 order by a.id""",
    "records_of_other_providers": f"select o.document as record from {DRIVERS_ORIGINALS_SQL} order by o.id",
    # An employer gets the amounts of its drivers' bills, but not their cards.
    "bills": """select issued_at, to_char(month, 'YYYY-MM') as month,
                       case when charged_by_id <> $1 then document - 'userid' else document end as bill
                from bills where driver_id = $1 or charged_by_id = $1 order by id""",
    "invoices": """
        select invoiceid as number, to_char(month, 'YYYY-MM') as month, issued_at, due_on, amount::text, owed::text,
               currency, state, payment_reference, parties, totals,
               array(select to_json(x) from (select description, net::text, vat_percent::text from invoice_items
                                             where invoice_id = i.id order by id) x) as items
        from invoices i where driver_id = $1 order by id""",
    "payments": "select paid_at, amount::text, currency, reference from payments where driver_id = $1 order by id",
    "bank_entries": f"""
        select day, amount::text, currency, details->>'name' as name, details->>'iban' as iban, details->>'text' as text
        from bank_entry_details t join bank_entries e on e.id = t.entry_id
        where {NAMES_DRIVER_SQL} and not exists (
            select from {MATCHED_SQL} where m.entry_id = e.id and y.driver_id is distinct from $1) order by e.id""",
    "direct_debits": """select i.invoiceid as invoice, t.amount::text, collect_on, iban, mandate, t.state, reason_code
                        from debits t join invoices i on i.id = t.invoice_id where t.driver_id = $1 order by t.id""",
    "invoice_emails": """select i.invoiceid as invoice, m.sent_at, r.sent as reminders, r.reminded_on, r.block_on
                         from invoices i join invoice_mails m on m.invoice_id = i.id
                         left join reminders r on r.invoice_id = i.id where i.driver_id = $1 order by i.id""",
    "top_ups": """select created_at, amount::text, currency, reference, state from card_payments
                  where driver_id = $1 order by id""",
    "changes": """
        select at, operation, details, driver_id is not null as by_the_driver from audit_entries
        where driver_id = $1 or details->>'driver_id' = $1::text order by id""",
}


@operation("driver export", "GET /drivers/{name}/export", Role.ADMIN, example='"Flat 12" --out flat-12.json')
async def export_driver(ctx: Context, one: OneDriver) -> Download:
    """Save all that is stored about a driver in a JSON file, which you can give to them."""
    driver, sections = await find_driver(ctx, one.name), {}
    async with transaction(ctx.services.pool.whole) as db:  # they may have charged at other owners' sites
        await db.execute("set transaction isolation level repeatable read; set local timezone = 'UTC'")
        for name, query in _SECTIONS.items():
            rows = "to_json(r)" if name == "driver" else "coalesce(json_agg(r), '[]')"
            sections[name] = orjson.loads(await db.fetchval(f"select {rows}::text from ({query}) r", driver.id))
        for visit in sections["emergency_visits"]:  # their messages, in English
            visit["timing"] = visit["timing"] and Timing(**visit["timing"]).model_dump(mode="json")
            visit["offers"] = [offer | {"cause": str(Message.of(offer["cause"]))} for offer in visit["offers"]]
        await hide_tokens(db, ctx.principal, sections)
        await audit.write(db, ctx.principal, "driver export", ctx.audit_details, ctx.now)
    return Download.of("driver.json", orjson.dumps(sections, option=orjson.OPT_INDENT_2))
