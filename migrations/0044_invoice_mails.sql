-- Mailing invoices, reminding and blocking, and what else direct debits need.

alter table drivers add bic text,
    add overdue boolean not null default false;  -- and so may not charge
alter table owners
    add debits_held_since timestamptz,  -- the time of a backup that was restored
    add reminder_days integer[] not null default '{7,21,35}',  -- after the due date
    add block_days integer,
    add payments_checked_on date;  -- a person said that all payments up to this day are booked

alter table debits add return_told boolean not null default false;
create index on debits (id) where state = 'returned' and not return_told;
create index on debits (collect_on) where state = 'pending';
create index on invoices (owner_id, driver_id) where owed > 0;

create table invoice_mails (
    invoice_id bigint primary key references invoices,
    state text not null default 'waiting' check (state in ('waiting', 'queued', 'sent', 'not-sent')),
    was_queued boolean not null default false,  -- ever; only then are employers' reports sent with it
    sent_at timestamptz,
    problem jsonb
);
create index on invoice_mails (invoice_id) where state = 'waiting';

create function mail_invoice() returns trigger language plpgsql as $$
begin
    insert into invoice_mails (invoice_id)
    select i.id from invoices i join drivers d on d.id = i.driver_id where i.id = new.invoice_id and d.kind <> 'visitors'
    on conflict do nothing;
    return null;
end $$;
create trigger mail after insert on invoice_documents for each row execute function mail_invoice();

create table reminders (
    invoice_id bigint primary key references invoices,
    sent integer not null,
    reminded_on date not null,
    block_on date,  -- as it was announced to the driver
    blocks boolean not null default false  -- for as long as something is owed on it
);
