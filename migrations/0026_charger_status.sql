-- The status of a charger as a whole. Its error alone does not tell a fault from a warning, such as a weak signal.
alter table chargers add column own_status text;
update chargers set own_status = case error when 'unavailable' then 'unavailable' else 'faulted' end
where error is not null;

-- A waiting car's start is worked out when somebody looks.
alter table notices drop column expected_at;
