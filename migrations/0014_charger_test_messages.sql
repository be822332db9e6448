-- What a charger test is doing becomes a message: {code, values, text}. Older rows keep their text, as a JSON string.
alter table charger_tests alter column doing type jsonb using to_jsonb(doing);
