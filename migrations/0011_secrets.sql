-- PINs that are never shown, a role for metrics, and secrets that a backup does not give away.

-- A PIN is not its token's id. That token has a generated id, by which lists, bills and logs name it.
alter table tokens
    add pin text,
    drop constraint tokens_kind_check,
    add check (kind in ('card', 'vehicle', 'app', 'pin'));
create unique index on tokens (token_key(pin), twin) where pin is not null;

-- Whatever is or was a PIN: ours, a guest's, or a mistyped one. Older records and peers' bills may hold it as an id.
create table pins (
    id bigint generated always as identity primary key,
    key text not null unique,  -- its token_key
    token_id bigint references tokens on delete set null,
    added_at timestamptz not null
);
create index on pins (token_id);

-- An id as it may be shown. It may have a provider's id before it, as in BETA*1234.
create function without_pin(given text) returns text language sql stable parallel safe as $$
    select coalesce((select coalesce(t.uid, '(PIN)') from pins p left join tokens t on t.id = p.token_id
                     where p.key = token_key(given)),
                    (select split_part(given, '*', 1) || '*(PIN)' from pins
                     where key = token_key(substring(given from '\*(.+)'))),
                    given)
$$;

-- The ids of these tokens turn out to be PINs. Each gets a new id, also in the records that may be changed.
create function make_pins(token_ids bigint[], at_time timestamptz) returns void language plpgsql as $$
declare
    keys text[] := array(select token_key(uid) from tokens where id = any(token_ids) and kind in ('card', 'app'));
    upkeep text := coalesce(current_setting('fairamp.upkeep', true), '');
begin
    if keys = '{}' then return; end if;
    insert into pins (key, token_id, added_at)
    select token_key(uid), min(id), at_time from tokens where token_key(uid) = any(keys) group by 1
    on conflict (key) do update set token_id = excluded.token_id;
    update tokens set kind = 'pin', pin = uid, shown_type = 'KeyCode',
                      uid = 'PIN-' || upper(left(md5(gen_random_uuid()::text), 16))
    where token_key(uid) = any(keys);
    update tokens set parent = without_pin(parent) where token_key(parent) = any(keys);
    -- One that is billed keeps the id that its bill has, or else it would be billed again.
    update sessions set userid = without_pin(userid)
    where token_id = any(token_ids) and bill_id is null and token_key(userid) = any(keys);
    update authorizations set userid = without_pin(userid) where kind = 'own' and token_id = any(token_ids);
    update events set details = details || jsonb_build_object('token', without_pin(details->>'token'))
    where kind like 'priority.%' and details->>'provider' is null and token_key(details->>'token') = any(keys);
    perform set_config('fairamp.upkeep', 'on', true);
    update audit_entries e set details = details || found.hidden
    from (select a.id, jsonb_object_agg(key, without_pin(value)) as hidden
          from audit_entries a, jsonb_each_text(a.details)
          where (key in ('token', 'id', 'parent') and operation like 'token %' or key = 'token')
            and token_key(regexp_replace(value, '^[^*]*\*', '')) = any(keys) group by a.id) found
    where found.id = e.id;
    perform set_config('fairamp.upkeep', upkeep, true);
end $$;

select make_pins(array(select id from tokens where shown_type = 'KeyCode'), now());

-- The type of an unknown id was not kept. One of digits alone may have been typed, unless nothing shows a keypad.
insert into pins (key, added_at)
select distinct token_key(uid), now()
from (select uid, charger_id from unknown_tokens
      union select userid, charger_id from sessions where token_id is null and peer_id is null) seen
join chargers c on c.id = seen.charger_id and (c.protocol not like '%1.6' or exists (select from pins))
where uid ~ '^[0-9]{3,12}$' and not exists (select from tokens t where token_key(t.uid) = token_key(seen.uid))
on conflict do nothing;

-- This alert named a card, and everybody may read alerts.
update alerts a
set subject = coalesce('grant ' || (select min(g.id) from grants g left join tokens t on t.id = g.token_id
                                    where coalesce(t.pin, t.uid, g.vehicle_id) = a.subject
                                      and g.valid_until > a.opened_at and g.revoked_at is null),
                       'a former grant, alert ' || a.id)
where condition = 'grant-expires';
update events e
set details = details || jsonb_build_object('subject', coalesce(
    (select subject from alerts where id = (e.details->>'alert')::bigint), 'a former grant'))
where kind in ('alert.opened', 'alert.cleared') and details->>'condition' = 'grant-expires';

alter domain admin_role drop constraint admin_role_check;
alter domain admin_role add check (value in ('admin', 'operator', 'finance', 'viewer', 'metrics'));

-- Which secret key the running nodes use, and a starting node's request for it. The key itself is never stored here.
alter table installation add secret_key_id bytea;
create table key_requests (
    only_row boolean primary key default true check (only_row),
    public_key bytea not null,
    answer bytea  -- the secret key, encrypted to that public key
);

-- These were all generated by us. Of any other long password we cannot tell, so it is taken for a chosen one.
update chargers
set offered_password_hashes = array(select 'made:'::bytea || substring(hash from 6) from unnest(offered_password_hashes) hash)
where offered_password_hashes <> '{}';
