-- The outcome of the latest `csms peer check`, so that a peer's page can say whether the link works.
alter table peers add column checked_at timestamptz, add column link_works boolean;
