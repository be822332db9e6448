-- For invoices and the bank, where a driver goes by something else, such as the number of a flat.

alter table drivers add legal_name text;
