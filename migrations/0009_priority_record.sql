-- The record that an auditor reads: what alerts said, what grants were given for, and how emergency vehicles fared.

-- [{"since", "until", "text"}], oldest first. Earlier releases kept only the last text, and not since when.
alter table alerts add history jsonb, add changes integer not null default 0;
update alerts set history = jsonb_build_array(jsonb_build_object('since', null, 'until', null, 'text', details->>'text'));
alter table alerts alter history set not null;
