-- A reservation may be a guest's. Their home knows it by its party and its own reference.
alter table reservations
    alter token_id drop not null,
    add peer_id bigint references peers on delete cascade,
    add userid text,
    add guest_token jsonb,
    add party text,
    add reference text,
    add is_confirmed boolean not null default false,  -- a guest's, once it holds
    add is_at_charger boolean not null default true,  -- otherwise only we keep others out
    add is_withdrawn boolean not null default false,  -- it was the home that cancelled it
    add session_id bigint references sessions on delete set null,  -- that used it
    add ended_at timestamptz,
    add check ((token_id is null) = (peer_id is not null) and (peer_id is null) = (userid is null));
create index on reservations (peer_id, created_at) where peer_id is not null;
create index on reservations (session_id) where session_id is not null;

alter table connectors add plugged_at timestamptz;  -- when it last stopped being empty

-- The commands that OCPI peers have sent in the last day.
create table ocpi_commands (
    id bigint generated always as identity primary key,
    peer_id bigint not null references peers on delete cascade,
    sender text,  -- the party in its routing headers
    kind text not null,
    body jsonb not null,
    request_id text,
    correlation_id text,
    authid text not null,  -- of the authorization, if it is a start
    reservation_id integer references reservations on delete set null,
    received_at timestamptz not null,
    has_begun boolean not null default false,
    result jsonb,
    due_at timestamptz,  -- when it is next worked on; null once its result is delivered or given up
    attempts integer not null default 0
);
create index on ocpi_commands (peer_id, received_at);
create index on ocpi_commands (due_at) where due_at is not null;
create index on ocpi_commands (reservation_id) where reservation_id is not null;

-- Guests' charging sessions and reservations that have changed since they were published.
-- Each change adds a row, so a charger's message never waits for the publisher.
create table ocpi_session_changes (
    id bigint generated always as identity primary key,
    session_id bigint,
    reservation_id integer
);

create function note_ocpi_session() returns trigger language plpgsql set search_path from current as $$
begin
    insert into ocpi_session_changes (session_id, reservation_id)
    select case when tg_table_name = 'sessions' then new.id end, case when tg_table_name = 'reservations' then new.id end
    from ocpi_links where peer_id = new.peer_id;
    return null;
end $$;
create trigger note_ocpi_session
    after update of peer_id, evse_id, started_at, ended_at, energy_wh, flags, approved_flags, review, bill_id on sessions
    -- An OCPI guest who is accepted has a guest_token, so other protocols' guests are spared the look-up.
    for each row when (new.peer_id is not null and (new.guest_token is not null or new.token_status <> 'accepted'))
    execute function note_ocpi_session();
create trigger note_ocpi_session after update on reservations
    for each row when (new.is_confirmed) execute function note_ocpi_session();
