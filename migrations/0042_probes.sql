-- /readyz writes here, since a database that can be read may still be unable to commit.
create table probes (
    only_row boolean primary key default true check (only_row),
    at timestamptz not null
);
