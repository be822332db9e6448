-- The CDR for each bill to an OCPI peer, as the peer gets it.
create table ocpi_sent_cdrs (
    bill_id bigint primary key references bills,
    peer_id bigint not null references peers,
    party text not null,  -- the guest's provider, such as NL*BET
    last_updated timestamptz not null,
    document jsonb not null,
    bytes integer not null,
    unique (peer_id, last_updated)
);
create trigger append_only before update or delete on ocpi_sent_cdrs execute function refuse_change();

-- The order to make a CDR commits with its bill. It has a lane of its own, so a peer that is down does not delay it.
create function order_cdr() returns trigger language plpgsql as $$
begin
    insert into outbox (lane, kind, body, posted_at, due_at)
    select 'cdrs', 'cdr-to-make',
           jsonb_build_object('peer_id', new.peer_id, 'bill_id', new.id, 'request',
               jsonb_build_object('billid', new.billid, 'amount', new.gross::text, 'currency', new.currency)),
           new.issued_at, new.issued_at
    from peers where id = new.peer_id and protocol = 'ocpi';
    return null;
end $$;
create trigger cdr after insert on bills for each row when (new.peer_id is not null and new.direction = 'sent')
    execute function order_cdr();

create index on outbox ((body->'request'->>'billid')) where kind in ('cdr-to-make', 'cdr');
