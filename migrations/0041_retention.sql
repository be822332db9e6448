-- Retention and erasure, which are the only exceptions to "append-only". Neither can touch an amount.

alter table sessions add column readings_sifted boolean not null default false;

-- A transaction says that it is one of the two with: set local fairamp.upkeep = on
create function in_upkeep() returns boolean language sql stable
    as $$ select coalesce(current_setting('fairamp.upkeep', true), '') = 'on' $$;

drop trigger append_only on audit_entries;
create trigger append_only before update or delete on audit_entries
    when (not in_upkeep()) execute function refuse_change();

drop trigger append_only on bills;
create trigger append_only before update or delete on bills when (not in_upkeep()) execute function refuse_change();
create trigger never_deleted before delete on bills execute function refuse_change();
create trigger only_the_token before update on bills for each row
    when (old.peer_id is not null or to_jsonb(old) #- '{document,userid}' <> to_jsonb(new) #- '{document,userid}')
    execute function refuse_change();

drop trigger append_only on payments;
create trigger append_only before update or delete on payments when (not in_upkeep()) execute function refuse_change();
create trigger never_deleted before delete on payments execute function refuse_change();
create trigger only_the_reference before update on payments for each row
    when (old.peer_id is not null or to_jsonb(old) - 'reference' <> to_jsonb(new) - 'reference')
    execute function refuse_change();
