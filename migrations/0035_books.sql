-- Each owner closes its own months, and not every payer in `drivers` is a person who drives.

alter table drivers
    add kind text not null default 'driver' check (kind in ('driver', 'visitors', 'owner')),
    add stands_for bigint unique references owners on delete cascade,  -- the owner whose account with the provider it is
    add check ((kind = 'owner') = (stands_for is not null));
create unique index on drivers (owner_id) where kind = 'visitors';
drop index drivers_lower_idx;
create unique index drivers_lower_idx on drivers (lower(name)) where kind = 'driver';

alter table owners add first_month month not null default '1900-01-01';

-- These read the tables themselves, whoever calls them and whatever is hidden from that caller.
create function first_open_month(owner bigint) returns date language sql stable set search_path from current as $$
    select greatest(first_month, (select max(month) + interval '1 month' from month_closings where owner_id = owner))::date
    from owners where id = owner
$$;

-- A new owner has no months to catch up on.
create function set_first_month() returns trigger language plpgsql set search_path from current as $$
begin
    new.first_month := coalesce(first_open_month(1), new.first_month);
    return new;
end $$;
create trigger first_month before insert on owners for each row execute function set_first_month();

-- What belongs to a closed month goes in the first open month of the books that it is in.
-- Triggers fire in the order of their names, so `books` has set the owner.
create function set_open_month() returns trigger language plpgsql set search_path from current as $$
begin
    new.month := greatest(new.month, first_open_month(new.owner_id));
    return new;
end $$;
create trigger open_month before insert on bills for each row execute function set_open_month();
create trigger open_month before insert on payments for each row execute function set_open_month();
create trigger open_month before insert on ledger_entries for each row execute function set_open_month();
create trigger open_month before insert on invoices for each row when (new.month is not null)
    execute function set_open_month();
