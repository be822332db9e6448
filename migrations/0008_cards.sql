-- One card in several spellings, remote starts, and what chargers know of tokens while they are offline.

-- What all spellings of an id have in common. `token_key` in csms/access/spelling.py is the same.
create function token_key(id text) returns text language sql immutable parallel safe as $$
    select case when id ~* '^vid:' then 'vid:' || translate(lower(substr(id, 5)), ': -', '')
                when id ~* '^([^*]+\*)?[0-9a-f]{2}([: -][0-9a-f]{2}){3,9}$'
                then lower(regexp_replace(id, '[: -](?=[^*]*$)', '', 'g'))
                else lower(id) end
$$;

-- One card could be added twice, in two spellings. Each keeps its own holder and history, under a number above 0.
alter table tokens add twin smallint not null default 0;
update tokens set twin = n
from (select id, row_number() over (partition by token_key(uid) order by id) - 1 as n from tokens) numbered
where numbered.id = tokens.id and n > 0;
create unique index on tokens (token_key(uid), twin);

-- A 2.x charger may name a remote start by this alone, and leave out its handle.
alter table authorizations add remote_start_id integer;

-- How chargers have shown it, where its id does not tell: a PIN's type, or the letter case of a name.
alter table tokens add shown_id text, add shown_type text;

-- Chargers with the same list share one row. An entry is [id, type, parent, end of validity].
create table local_lists (
    digest text primary key,
    entries jsonb not null
);

alter table setups
    drop list_entries,
    add list_digest text,  -- of the list that it holds; null: we cannot tell
    add list_lacking_in text,  -- the model and firmware with which it has said that it keeps no list
    add switches jsonb not null default '{}',  -- of its offline authorization, as we last set them
    add cache_cleared boolean not null default false,  -- by us, so that it holds nothing from a former server
    add problems jsonb not null default '{}',  -- the parts of offline_problem
    add id_style jsonb not null default '{}',  -- how it writes the numbers of cards and vehicles
    add withdrawn_at timestamptz;
update setups set list_wanted_digest = '' where list_wanted_digest is not null;

insert into setups (charger_id, id_style)
select distinct on (charger_id) charger_id, jsonb_build_object(
    'card case', case when presented_token ~ '[a-f]' then 'lower' else 'upper' end,
    'card separator', coalesce(substring(presented_token from '[: -]'), ''))
from sessions where presented_token ~* '^(?=.*[a-f])[0-9a-f]{2}([: -]?[0-9a-f]{2}){3,9}$' order by charger_id, id desc
on conflict (charger_id) do update set id_style = excluded.id_style;

-- What a charger may have in its cache. With neither token nor peer, it is any card that a free charger took.
create table acceptances (
    charger_id bigint references chargers on delete cascade,
    token_id bigint default 0,  -- no reference, since the row must outlast a token that is removed
    peer_id bigint default 0,
    guest text default '',  -- the token_key of their id
    vouched boolean not null default false,  -- as an emergency vehicle, by a peer
    expires_at timestamptz not null,
    withdrawn boolean not null default false,  -- its cache must be cleared, whatever we know of the token
    primary key (charger_id, token_id, peer_id, guest)
);
create index on acceptances (peer_id, guest) where peer_id <> 0;

-- Until now acceptances had no expiry.
insert into acceptances (charger_id, expires_at, withdrawn) select id, 'infinity', true from chargers where connections > 0;
