-- What a guest's home had said of their token when they were let in. A start that was made offline has no authorization.
alter table authorizations add guest_token jsonb;
alter table sessions add guest_token jsonb;

-- The eMA id by which OCPI peers know a token of ours. It is null until we have a party id.
-- Its tables are bound now, so that an owner's connection reads the provider's country too.
create function contract_id(token_id bigint) returns text language sql stable
return (select o.country || '-' || i.party_id || '-C' || upper(lpad(to_hex(token_id), 8, '0'))
        from installation i, owners o where o.id = 1);

create function token_of_contract(contract text) returns bigint language sql immutable
return ('x' || lpad(substring(upper(contract) from '^[A-Z]{2}-?[A-Z0-9]{3}-?C([0-9A-F]{8})$'), 16, '0'))::bit(64)::bigint;

-- The form that all spellings of a guest's contract share, given a name such as BETA*NL-BET-C12345678.
create function contract_key(name text) returns text language sql immutable parallel safe
return lower(split_part(name, '*', 1) || '*' || translate(substr(name, strpos(name, '*') + 1), '-* ', ''));
