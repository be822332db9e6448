-- Sharing current: the limits that chargers hold.

create table held_limits (
    evse_id bigint references evses on delete cascade,
    purpose text check (purpose in ('default', 'transaction')),
    session_id bigint references sessions,
    -- The most that the EVSE may be drawing: [{"start", "amps"}], each period lasting until the next.
    periods jsonb not null,
    state text not null check (state in ('sent', 'confirmed', 'refused')),
    reason text,
    boots bigint not null,  -- the charger's count; after another boot, the row says nothing
    lease bigint not null,
    revision bigint not null,
    primary key (evse_id, purpose)
);
