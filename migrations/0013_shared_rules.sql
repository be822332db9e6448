-- Rules that many queries need, each written once.

-- The sites whose supply we share out. The others have no limit, or are only observed.
create view managed_sites as
select s.id from sites s join circuits root on root.site_id = s.id and root.parent_id is null
where s.mode = 'manage' and root.limit_amps is not null;

-- Whether we send charging profiles to a charger.
drop function is_steered;
create function is_controlled(charger bigint) returns boolean language sql stable as $$
    select exists (select from chargers c join circuits k on k.id = c.circuit_id join managed_sites s on s.id = k.site_id
                   where c.id = charger and c.control <> 'none')
$$;

-- As `levels.is_emergency`: 1 to 5 are emergency vehicles, and 6.1 to 6.9 are paid.
create function is_emergency(level text) returns boolean language sql immutable parallel safe as $$
    select coalesce(level < '6', false)
$$;

create or replace function record_emergency_visit() returns trigger language plpgsql as $$
begin
    insert into emergency_visits as v (session_id, level, level_came_late, steered)
    values (new.id, least(new.priority, new.current_priority)::smallint, old.xmin <> new.xmin, is_controlled(new.charger_id))
    on conflict (session_id) do update set level = excluded.level where excluded.level < v.level;
    return null;
end $$;
