-- Who sells the charging. Owner 1 is the provider itself, and all that was stored before is its own.

create table owners (
    id bigint generated always as identity primary key,
    name text check ((name is null) = (id = 1)),  -- the provider needs none
    legal_name text,
    address text,
    country text,
    vat_id text,
    vat numeric,  -- its usual rate
    payment_details text,
    iban text,
    creditor_id text,
    payment_days integer not null default 14,  -- that its drivers have
    invoice_prefix text,  -- null: the provider's id
    -- A counter, not a sequence: invoice numbers may have no gaps.
    last_invoice_number bigint not null default 0
);
create unique index on owners (lower(name));
create unique index on owners (lower(invoice_prefix));

insert into owners (legal_name, address, vat_id, vat, payment_details, last_invoice_number)
select legal_name, address, vat_id, vat, payment_details, coalesce(last_invoice_number, 0)
from (select) always_one left join installation on true;

create or replace function provider_name() returns text language sql stable
    as $$ select coalesce(i.name, o.legal_name, i.provider_id) from installation i, owners o where o.id = 1 $$;

alter table installation drop legal_name, drop address, drop vat_id, drop vat, drop payment_details,
    drop last_invoice_number;

alter table sites add owner_id bigint not null default 1 references owners;
alter table drivers add owner_id bigint not null default 1 references owners;
alter table month_closings add owner_id bigint not null default 1 references owners,
    drop constraint month_closings_pkey, add primary key (owner_id, month);

-- Money is in the books of whom the payer deals with: a driver's owner, and for a peer the provider.
create function set_books() returns trigger language plpgsql as $$
begin
    new.owner_id := coalesce((select owner_id from drivers where id = new.driver_id), 1);
    return new;
end $$;

alter table bills add owner_id bigint not null default 1 references owners;
alter table payments add owner_id bigint not null default 1 references owners;
alter table ledger_entries add owner_id bigint not null default 1 references owners;
alter table invoices add owner_id bigint not null default 1 references owners;
create trigger books before insert on bills for each row execute function set_books();
create trigger books before insert on payments for each row execute function set_books();
create trigger books before insert on ledger_entries for each row execute function set_books();
create trigger books before insert on invoices for each row execute function set_books();
