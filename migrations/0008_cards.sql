-- One card in several spellings, remote starts, and what chargers know of tokens while they are offline.

-- What all spellings of an id have in common. `token_key` in csms/access/spelling.py is the same.
create function token_key(id text) returns text language sql immutable parallel safe as $$
    select case when id ~* '^vid:' then 'vid:' || translate(lower(substr(id, 5)), ': -', '')
                when id ~* '^([^*]+\*)?[0-9a-f]{2}([: -][0-9a-f]{2}){3,9}$'
                then lower(regexp_replace(id, '[: -](?=[^*]*$)', '', 'g'))
                else lower(id) end
$$;

-- One card could be added twice, in two spellings. Each keeps its own holder and history, under a number above 0.
alter table tokens add spelling smallint not null default 0;
update tokens set spelling = n
from (select id, row_number() over (partition by token_key(uid) order by id) - 1 as n from tokens) numbered
where numbered.id = tokens.id and n > 0;
create unique index on tokens (token_key(uid), spelling);

-- A 2.x charger may name a remote start by this alone, and leave out its handle.
alter table authorizations add remote_start_id integer;
