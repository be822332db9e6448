-- The record that an auditor reads: what alerts said, what grants were given for, and how emergency vehicles fared.

-- [{"since", "until", "text"}], oldest first. Earlier releases kept only the last text, and not since when.
alter table alerts add history jsonb, add changes integer not null default 0;
update alerts set history = jsonb_build_array(jsonb_build_object('since', null, 'until', null, 'text', details->>'text'));
alter table alerts alter history set not null;

-- The end that a grant was given. Its valid_until is earlier for as long as a later grant takes over before that.
alter table grants add granted_until timestamptz;
update grants set granted_until = valid_until;
-- Earlier releases overwrote it with the later grant's first moment, but the audit log has it.
with named as (select g.*, regexp_replace(upper(coalesce(t.uid, g.vehicle_id)), '^VID:|[:\s-]', '', 'g') as name
               from grants g left join tokens t on t.id = g.token_id),
     audited as (select distinct on (g.id) g.id, nullif(a.details->>'valid_until', '')::timestamptz as granted_until
                 from named g join audit_entries a on a.operation = 'priority grant'
                  and g.name = regexp_replace(upper(a.details->>'token'), '^VID:|[:\s-]', '', 'g')
                  and g.valid_from = greatest(a.at, nullif(a.details->>'valid_from', '')::timestamptz)
                 where g.revoked_at is null and (g.name, g.valid_until) in (select name, valid_from from named)
                 order by g.id, a.id desc)
update grants g set granted_until = audited.granted_until from audited where audited.id = g.id;
