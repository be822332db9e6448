-- These hold a message: a code with values. Older rows keep their text, as a JSON string.
alter table jobs alter progress type jsonb using to_jsonb(progress);
alter table attempts alter reason type jsonb using to_jsonb(reason);

-- Whether its OCPP version has a way to show prices and costs. The gateway sets it, so no query need know a version.
alter table chargers add shows_costs boolean not null default false;
update chargers set shows_costs = true where protocol like 'ocpp2.%';
