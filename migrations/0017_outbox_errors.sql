-- Why a message was not delivered, as a code with values. Older rows keep their text, as a JSON string.
alter table outbox alter last_error type jsonb using to_jsonb(last_error);
