-- One default time zone, and what billing must remember so that a correction changes only what it names.

alter table installation
    add server_timezone text,  -- renewed at each start
    add vat numeric;  -- our usual rate, in percent

create function provider_zone() returns text language sql stable
    as $$ select coalesce(timezone, server_timezone, 'UTC') from installation $$;

-- False: the site keeps the provider's zone. Null: nobody has said, so an alert asks where the two differ.
alter table sites add has_own_zone boolean;

alter table sessions
    add corrected_tariff_id bigint references tariffs,
    add group_ids bigint[];  -- the driver's groups when it was first billed
update sessions s set corrected_tariff_id = (select tariff_id from tariff_versions where id = s.tariff_version_id)
where s.review = 'corrected' and s.id::text in (
    select details->>'id' from audit_entries where operation = 'session correct' and details->>'tariff' is not null);

-- Of one that we gave to a peer.
alter table authorizations
    add quoted_tariff jsonb,
    add stop_answer text check (stop_answer in ('accepted', 'unknown', 'unavailable'));  -- once its token is refused
create index on authorizations (created_at) where kind = 'given';

-- A party's details that were missing when an invoice was issued may be filled in. None that is there may change,
-- but a provider id stands in for a missing name.
drop trigger append_only on invoices;
create trigger append_only
    before update of direction, peer_id, invoiceid, billids, amount, currency, issued_at, due_on or delete
    on invoices execute function refuse_change();
create trigger only_filled_in before update of parties on invoices for each row when (not coalesce(
    new.parties @> jsonb_strip_nulls(old.parties #- '{seller,legal_name}' #- '{buyer,legal_name}'), false))
    execute function refuse_change();
