-- What an invoice's PDF says about the moment of issue, and the PDFs that are yet to be made.

create function provider_language() returns text language sql stable set search_path from current
    as $$ select language from installation $$;

alter table invoices
    add language text default provider_language(),
    add owed_at_issue numeric,  -- on a driver's: what their earlier payments and credit left of it
    add older_debt numeric;  -- and what they owed besides
create trigger keeps_its_balance before update of language, owed_at_issue, older_debt on invoices
    for each row when (old.owed_at_issue is not null) execute function refuse_change();

alter table invoice_documents alter pdf set storage external;  -- it is compressed already

create table documents_to_make (
    invoice_id bigint primary key references invoices,
    retry_at timestamptz,  -- null unless it could not be made
    -- The flags that would give the details it waits for.
    seller_lacks text[] not null default '{}',
    buyer_lacks text[] not null default '{}'
);

create function retry_documents() returns trigger language plpgsql set search_path from current as $$
begin
    update documents_to_make set retry_at = null where retry_at is not null;
    return null;
end $$;
create trigger retry_documents after update of legal_name, address, country, vat_id, iban on owners
    execute function retry_documents();
create trigger retry_documents after update of legal_name, address, vat_id on peers execute function retry_documents();
create trigger retry_documents after update of timezone on installation execute function retry_documents();
