-- The example of a repair is a message: a code with values. Older rows keep their text, as a JSON string.
alter table repairs alter example type jsonb using to_jsonb(example);
