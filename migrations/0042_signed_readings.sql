-- The public keys of the meters that sign their readings.
create table meter_keys (
    id bigint generated always as identity primary key,
    charger_id bigint not null references chargers on delete cascade,
    evse_number integer not null,
    public_key text not null,
    serial text not null,  -- empty until a record has named it
    source text check (source in ('typed', 'accepted', 'learnt')),  -- null while it waits for a person
    added_at timestamptz not null,
    replaced_at timestamptz
);
create index on meter_keys (charger_id);
create unique index on meter_keys (charger_id, evse_number) where source is not null and replaced_at is null;
create unique index on meter_keys (charger_id, evse_number) where source is null;

alter table evses
    add signs_since timestamptz,  -- when its signed readings were first verified
    -- It signed before signatures were verified. Its bills are not held until one has verified, or a person gives a key.
    add signs_unchecked boolean not null default false;
update evses set signs_unchecked = true where id in (select evse_id from sessions where signed_values <> '{}');

-- What was found in a charging session's signed readings.
create table session_signatures (
    session_id bigint primary key references sessions on delete cascade,
    status text not null,
    public_key text,  -- that has signed them
    serial text,
    key_source text,
    signed_wh numeric(18, 3),  -- only if they are verified
    unsigned_wh numeric(18, 3) not null,  -- what the plain readings show
    -- To recognise a record that comes again in another charging session.
    begin_digest text,
    end_digest text
);
create index on session_signatures (begin_digest);
create index on session_signatures (end_digest);
