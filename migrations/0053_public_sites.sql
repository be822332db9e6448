-- What drivers of other networks are told about a site and its connectors.
alter table sites
    add public boolean not null default false,
    add city text,
    add postal_code text,
    add country text,  -- null: the provider's
    add directions text,
    add parking text,
    add opening_times text[] not null default '{}';

alter table evses
    add plug text,  -- the operator's word, which counts before the charger's
    add reported_plugs jsonb not null default '{}',  -- by the number of the connector
    add reported_phases smallint,
    add dc_volts integer,
    add is_published boolean not null default false;  -- so each change of its status is announced
create unique index on evses (upper(replace(public_id, '*', '')));

alter table chargers
    add takes_reservations boolean,
    add equipment_read_in text;  -- the firmware that was asked for that, and for its plugs

create function provider_country() returns text language sql stable
    as 'select country from owners where id = 1';
-- It reads the table itself, where the provider's row is hidden from its caller.
do $$ begin execute format('alter function provider_country set search_path = %I, pg_temp', current_schema()); end $$;

-- The eMI3 id of an EVSE that the operator has given none. The F keeps it apart from the numbers that operators use.
create function default_evse_id(evse bigint) returns text language sql stable
    as $$ select provider_country() || '*' || party_id || '*EF' || evse from installation $$;
