-- Everything belongs to an owner, and names are unique for each owner. Users and keys of owner 1 are the staff.

alter table users add owner_id bigint not null default 1 references owners;
alter table api_keys add owner_id bigint not null default 1 references owners;
alter table webhooks add owner_id bigint not null default 1 references owners;
alter table driver_groups add owner_id bigint not null default 1 references owners;
alter table tariffs add owner_id bigint not null default 1 references owners;
alter table tokens add owner_id bigint not null default 1 references owners;
alter table audit_entries add owner_id bigint not null default 1;  -- the caller's
alter table sessions add owner_id bigint not null default 1;  -- the site's, when it began
alter table sites add owned_since timestamptz not null default '-infinity';

drop index drivers_lower_idx, driver_groups_lower_idx, tariffs_lower_idx, webhooks_lower_idx, api_keys_lower_idx;
create unique index drivers_lower_idx on drivers (lower(name), owner_id) where kind = 'driver';
create unique index driver_groups_lower_idx on driver_groups (lower(name), owner_id);
create unique index tariffs_lower_idx on tariffs (lower(name), owner_id);
create unique index webhooks_lower_idx on webhooks (lower(name), owner_id);
create unique index api_keys_lower_idx on api_keys (lower(name), owner_id) where revoked_at is null;

create function set_session_owner() returns trigger language plpgsql as $$
begin
    new.owner_id := coalesce((select owner_id from sites where id = new.site_id), 1);
    return new;
end $$;
create trigger owner before insert on sessions for each row execute function set_session_owner();

-- A token belongs to the owner of whoever last held it.
create function set_token_owner() returns trigger language plpgsql as $$
begin
    update tokens t set owner_id = d.owner_id from drivers d
    where t.id = new.token_id and d.id = new.driver_id and t.owner_id <> d.owner_id;
    return null;
end $$;
create trigger owner after insert or update of driver_id on token_holders
    for each row execute function set_token_owner();

-- An owner sees a tariff of the provider's that it has been given, and cannot change it.
create function refuse_lent_tariff() returns trigger language plpgsql as $$
declare
    tariff bigint := to_jsonb(coalesce(new, old)) ->> tg_argv[0];
begin
    if (select owner_id from tariffs where id = tariff) <> current_setting('fairamp.owner')::bigint then
        raise with_check_option_violation;
    end if;
    return coalesce(new, old);
end $$;
create trigger lent before update or delete on tariffs for each row
    when (current_setting('fairamp.owner', true) <> '') execute function refuse_lent_tariff('id');
create trigger lent before insert or update or delete on tariff_versions for each row
    when (current_setting('fairamp.owner', true) <> '') execute function refuse_lent_tariff('tariff_id');
create trigger lent before insert or update or delete on hourly_prices for each row
    when (current_setting('fairamp.owner', true) <> '') execute function refuse_lent_tariff('tariff_id');

-- An owner's views are temporary, and so come first unless a function's path puts them last.
do $$
declare
    name text;
begin
    foreach name in array array['first_open_month', 'set_first_month', 'set_open_month', 'make_pins', 'without_pin',
                                'provider_name'] loop
        execute format('alter function %I set search_path = %I, pg_temp', name, current_schema());
    end loop;
end $$;
