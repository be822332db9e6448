-- The record that an auditor reads: what alerts said, what grants were given for, and how emergency vehicles fared.

-- [{"since", "until", "text"}], oldest first. Earlier releases kept only the last text, and not since when.
alter table alerts add history jsonb, add changes integer not null default 0;
update alerts set history = jsonb_build_array(jsonb_build_object('since', null, 'until', null, 'text', details->>'text'));
alter table alerts alter history set not null;

-- The end that a grant was given. Its valid_until is earlier for as long as a later grant takes over before that.
alter table grants add granted_until timestamptz;
update grants set granted_until = valid_until;
-- Earlier releases overwrote it with the later grant's first moment, but the audit log has it.
with named as (select g.*, regexp_replace(upper(coalesce(t.uid, g.vehicle_id)), '^VID:|[:\s-]', '', 'g') as name
               from grants g left join tokens t on t.id = g.token_id),
     audited as (select distinct on (g.id) g.id, nullif(a.details->>'valid_until', '')::timestamptz as granted_until
                 from named g join audit_entries a on a.operation = 'priority grant'
                  and g.name = regexp_replace(upper(a.details->>'token'), '^VID:|[:\s-]', '', 'g')
                  and g.valid_from = greatest(a.at, nullif(a.details->>'valid_from', '')::timestamptz)
                 where g.revoked_at is null and (g.name, g.valid_until) in (select name, valid_from from named)
                 order by g.id, a.id desc)
update grants g set granted_until = audited.granted_until from audited where audited.id = g.id;

-- Each charging session that has had a level from 1 to 5.
create table emergency_visits (
    session_id bigint primary key references sessions,
    level smallint not null,  -- the highest
    level_came_late boolean not null default false,
    steered boolean not null,  -- its charger took limits from us
    -- Worked out once it has ended, since readings are thinned later. It holds while these three times are the session's.
    timing jsonb,
    timing_of timestamptz[]  -- started_at, ended_at, end_received_at
);
create index on emergency_visits (session_id) where timing is null;

create function is_steered(charger bigint) returns boolean language sql stable as $$
    select exists (select from chargers c join circuits k on k.id = c.circuit_id join sites s on s.id = k.site_id
                   join circuits root on root.site_id = s.id and root.parent_id is null
                   where c.id = charger and c.control <> 'none' and s.mode = 'manage' and root.limit_amps is not null)
$$;

insert into emergency_visits (session_id, level, level_came_late, steered)
select id, least(priority, current_priority)::smallint, coalesce(priority, '6') >= '6', is_steered(charger_id)
from sessions where least(priority, current_priority) < '6';

-- A level that comes with the start is set by the same transaction that has just written the start.
create function record_emergency_visit() returns trigger language plpgsql as $$
begin
    insert into emergency_visits as v (session_id, level, level_came_late, steered)
    values (new.id, least(new.priority, new.current_priority)::smallint, old.xmin <> new.xmin, is_steered(new.charger_id))
    on conflict (session_id) do update set level = excluded.level where excluded.level < v.level;
    return null;
end $$;
create trigger emergency_level after update of priority, current_priority on sessions for each row
    when (least(new.priority, new.current_priority) < '6') execute function record_emergency_visit();

-- What a site's controller offered to an emergency vehicle. A span ends when it was last seen to hold,
-- so a time with no controller is a gap.
create table emergency_offers (
    session_id bigint references emergency_visits on delete cascade,
    started_at timestamptz,
    ended_at timestamptz not null,
    least_amps double precision not null,  -- what the charger has confirmed
    most_amps double precision not null,  -- what it may hold
    full_amps double precision not null,  -- all that the car can use; 0 once it is full
    state text not null check (state in ('offered', 'not-taken', 'level-ended')),
    cause text not null,
    primary key (session_id, started_at)
);

create view bay_evses as
    select evse_id from bays where for_emergencies union select id from evses where guaranteed_amps > 0;
create index on evses (id) where guaranteed_amps > 0;

-- The times at which a bay could not be used. The keys have no constraint, as in events.
create table bay_outages (
    id bigint generated always as identity primary key,
    site_id bigint,
    evse_id bigint not null,
    charger text not null,
    connector integer not null,
    cause text not null,
    started_at timestamptz not null,
    ended_at timestamptz,
    unique (evse_id, cause, started_at)
);
create unique index on bay_outages (evse_id, cause) where ended_at is null;

-- Only its return shows that a charger was away while the server was down, or for a moment between two looks.
create function record_bay_return() returns trigger language plpgsql as $$
begin
    if not exists (select from evses e join bay_evses b on b.evse_id = e.id where e.charger_id = new.id) then
        return null;
    end if;
    with bay as (select e.* from evses e join bay_evses b on b.evse_id = e.id where e.charger_id = new.id),
         ended as (update bay_outages set ended_at = new.last_seen_at
                   where evse_id in (select id from bay) and cause = 'offline' and ended_at is null returning evse_id)
    insert into bay_outages (site_id, evse_id, charger, connector, cause, started_at, ended_at)
    select (select site_id from circuits where id = new.circuit_id), id, new.ocpp_id, number, 'offline',
           old.last_seen_at, new.last_seen_at
    from bay where old.state = 'active' and old.last_seen_at < new.last_seen_at and id not in (select * from ended)
    on conflict do nothing;
    return null;
end $$;
create trigger bay_returned after update of connections on chargers for each row
    when (old.last_seen_at is not null) execute function record_bay_return();
