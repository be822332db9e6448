-- A settlement is found by its invoice, and by its reference in a bank's statement.

create index on settlements (invoice_id);
create index on settlements (squeezed(document->>'reference'));
