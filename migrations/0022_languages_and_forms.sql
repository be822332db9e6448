alter table installation add column language text not null default 'en', add column name text;
-- A person's language is the one that they chose, else the one that their browser last asked for.
alter table users add column language text, add column browser_language text;
alter table drivers add column language text, add column browser_language text;

-- What drivers know us by.
create function provider_name() returns text language sql stable
    as $$ select coalesce(name, legal_name, provider_id) from installation $$;

-- The forms that were sent in the last day, so that none is carried out twice.
create table form_submissions (
    id bytea primary key,
    sent_at timestamptz not null,
    answer bytea  -- encrypted under a key that only the sender's browser can give; null while it is carried out
);
create index on form_submissions (sent_at);

-- Pages link to an invoice by its number.
create index on invoices (lower(invoiceid));
