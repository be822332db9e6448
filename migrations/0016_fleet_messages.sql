-- These hold a message: a code with values. Older rows keep their text, as a JSON string.
alter table jobs alter progress type jsonb using to_jsonb(progress);
alter table attempts alter reason type jsonb using to_jsonb(reason), drop constraint attempts_pkey;

-- Refusals are told apart by their text, so that an older row goes on counting, and holds the latest password.
create unique index on attempts (claimed_id, address, coalesce(reason->>'text', reason->>0));

-- Whether its OCPP version has a way to show prices and costs. The gateway sets it, so no query need know a version.
alter table chargers add shows_costs boolean not null default false;
update chargers set shows_costs = true where protocol like 'ocpp2.%';
