-- While a seller's details are missing, all its invoices wait here. The frequent checks must not read them all.
alter table documents_to_make add seller_id bigint;  -- the invoice's owner, once it has been tried
update documents_to_make set seller_id = i.owner_id from invoices i where i.id = invoice_id;
create index on documents_to_make (seller_id, ('--vat-id' = any(seller_lacks)), invoice_id) where seller_lacks <> '{}';
create index on documents_to_make (invoice_id) where buyer_lacks <> '{}';
create index on documents_to_make (invoice_id) where seller_lacks = '{}' and buyer_lacks = '{}';
create index on documents_to_make (retry_at);
