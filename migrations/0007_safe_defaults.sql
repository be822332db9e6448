-- Offline sharing, readings and emergency bays by default; what a charger's model has shown; retiring safely.

-- Null is now the default, which shares. A site on which somebody switched it off stays off.
alter table sites alter offline_sharing drop not null, alter offline_sharing drop default;
update sites s set offline_sharing = null
where not offline_sharing
  and not exists (select from audit_entries where operation = 'site set'
                  and lower(details->>'name') = lower(s.name) and details->'offline_sharing' = 'false');

-- For these two, null now means what a managed site needs; 0 and an empty list leave chargers as they are.
update sites s set meter_seconds = 0
where meter_seconds is null
  and exists (select from audit_entries where operation in ('site add', 'site set')
              and lower(details->>'name') = lower(s.name) and details->'meter_seconds' = '0');
alter table setups add configured text;  -- what it was last asked to report

-- A bay holds current for emergency vehicles. An installation that has none goes on as it was.
alter table bays add for_emergencies boolean not null default true;
update bays set for_emergencies = false
where not exists (select from grants where level < '6' and revoked_at is null)
  and not exists (select from peers where trust_priority or priority_authority);

-- A charger is known to be behind a meter only until that meter is replaced.
create sequence meter_numbers;
alter table meters add number bigint not null default nextval('meter_numbers');

alter table held_limits
    add horizon timestamptz,  -- the day before it recurs for ever; null if nothing recurs
    add stored_at timestamptz;

alter table chargers
    add retiring boolean not null default false,  -- it is given no current, and counts with what it may still hold
    add refused_until timestamptz;  -- for a test of what it does with no server

-- A schedule that showed no limit at all was taken for proof, so each is asked again.
update chargers set learnt_habits = learnt_habits - 'verified' where learnt_habits ? 'verified';

-- What one charger has shown, which holds for the others with the same vendor, model and firmware.
create table model_habits (
    charger_id bigint references chargers on delete cascade,
    habit text,
    value boolean not null,
    vendor text,
    model text,
    firmware text,
    primary key (charger_id, habit)
);

-- The latest test of each charger.
create table charger_tests (
    charger_id bigint primary key references chargers on delete cascade,
    connector integer not null,
    started_at timestamptz not null,
    ended_at timestamptz,
    doing text,
    steps jsonb not null  -- [{"step", "result", "detail"}]
);
