-- Why a charger may decide wrongly offline is a message: a code with values. Older rows keep their text, as a JSON string.
alter table setups alter offline_problem type jsonb using to_jsonb(offline_problem);
