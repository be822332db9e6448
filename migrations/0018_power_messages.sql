-- These hold a message: a code with values. Older rows keep their text, as a JSON string.
alter table pauses alter reason type jsonb using to_jsonb(reason);
alter table emergency_offers alter cause type jsonb using to_jsonb(cause);
alter table away_charges alter prices type jsonb using to_jsonb(prices);

-- Reports count the visits that never had current by these codes, so older rows get them too.
update emergency_visits set timing = timing || (
    select jsonb_object_agg(name, jsonb_build_object(
        'code', coalesce('reached-by-' || basis, 'reached-' || replace(words, ' ', '-')),
        'values', case when basis is null then '{}' else jsonb_build_object('time', split_part(words, ', ', 1)) end,
        'text', words))
    from unnest(array['first_current', 'full_current']) name,
         lateral (select timing->>name, timing->>(name || '_by')) old (words, basis))
where timing is not null;

-- Why a bay cannot be used, with its charger's error if it gave one. Outages are told apart by this, so it has no text.
create function outage_message(code text, error text) returns jsonb language sql immutable as $$
    select case when error is null then state else jsonb_build_object(
               'code', 'outage-with-error', 'values', jsonb_build_object('state', state, 'error', error)) end
    from jsonb_build_object('code', code, 'values', '{}'::jsonb) state
$$;

-- The older texts are 'off after a ground fault', 'offline', 'faulted' and 'unavailable', the last two also with ': ERROR'.
alter table bay_outages alter cause type jsonb using outage_message(
    'outage-' || case cause when 'off after a ground fault' then 'ground-fault' else split_part(cause, ': ', 1) end,
    substr(cause, nullif(strpos(cause, ': '), 0) + 2));

create or replace function record_bay_return() returns trigger language plpgsql as $$
begin
    if not exists (select from evses e join bay_evses b on b.evse_id = e.id where e.charger_id = new.id) then
        return null;
    end if;
    with bay as (select e.* from evses e join bay_evses b on b.evse_id = e.id where e.charger_id = new.id),
         ended as (update bay_outages set ended_at = new.last_seen_at
                   where evse_id in (select id from bay) and cause->>'code' = 'outage-offline' and ended_at is null
                   returning evse_id)
    insert into bay_outages (site_id, evse_id, charger, connector, cause, started_at, ended_at)
    select (select site_id from circuits where id = new.circuit_id), id, new.ocpp_id, number,
           outage_message('outage-offline', null), old.last_seen_at, new.last_seen_at
    from bay where old.state = 'active' and old.last_seen_at < new.last_seen_at and id not in (select * from ended)
    on conflict do nothing;
    return null;
end $$;
