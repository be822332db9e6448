-- A meter's kind names its source, and its config holds that source's settings. A new source needs no new column.
-- The config is not encrypted, so a password belongs in the URL.
alter table meters add kind text, add config jsonb, drop constraint meters_check;
update meters set kind = case when url is null then 'http-push' else 'http-poll' end,
                  config = jsonb_build_object('fields', fields);
alter table meters alter kind set not null, alter config set not null, drop fields;

-- Why a delivery failed, as a code with values. Older rows keep their text, as a JSON string.
alter table webhooks alter last_error type jsonb using to_jsonb(last_error);
