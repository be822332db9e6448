-- So that a page of a long list reads little more than its own rows, whatever it is narrowed to.

create index on sessions (charger_id, id);
create index on sessions (lower(userid) text_pattern_ops);
create index on sessions (peer_id, id) where peer_id is not null;
create index on sessions (id) where not flags <@ approved_flags and review is distinct from 'void';
create index on bills (month, id);
create index on bills (driver_id, id);
create index on bills (lower(billid) text_pattern_ops);
create index on ledger_entries (payment_id) where payment_id is not null;
create index on events (site_id, position) where position is not null;
create index on events (kind, position) where position is not null;
create index on alerts (site_id, id);
