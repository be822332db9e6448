-- An event at no site is the owner's whose work caused it.
alter table events add owner_id bigint not null default 1;

-- Whose a row is, for the staff. It is null where there is only one owner to be seen.
create function owner_label(owner bigint) returns text language sql stable as $$
    select coalesce(name, (select provider_id from installation)) from owners
    where id = owner and ((select count(*) from owners) > 1 or id <> 1 and current_setting('fairamp.lending', true) = 'true')
$$;

-- The name that an owner's drivers know. On an owner's connection, `provider_name()` is that owner's.
create function seller_name(owner bigint) returns text language sql stable as $$
    select coalesce(case when o.id = 1 then i.name end, o.legal_name, o.name, i.provider_id)
    from installation i, owners o where o.id = owner
$$;
create or replace function provider_name() returns text language sql stable
    as $$ select seller_name(min(id)) from owners $$;
