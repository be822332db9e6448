-- Backups, and what is left to do after a restore.

alter table installation add column backed_up_at timestamptz;

-- Peers whose books may hold what a restore has lost.
create table peers_to_recover (
    peer_id bigint primary key references peers on delete cascade,
    since timestamptz not null,  -- when the backup was taken
    -- They were waiting for an invoice, and may be on a lost one.
    held_bill_ids bigint[] not null
);
