-- Why a bill is disputed is a message: a code with values. Older rows keep their text, as a JSON string.
alter table disputed_bills alter reason type jsonb using to_jsonb(reason);
