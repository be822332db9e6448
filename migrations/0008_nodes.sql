-- The running servers. One that shares the database with others shows each second that it lives.
create table nodes (
    id bigint generated always as identity primary key,
    name text not null,  -- of its connections to this database
    seen_at timestamptz not null default now()
);

-- The node that holds its connection, or last held it.
alter table chargers add node_id bigint;
