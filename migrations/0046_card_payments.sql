-- Paying by card: visitors, and prepaid drivers' top-ups. No card number and no email address is stored.

create table checkout_accounts (
    owner_id bigint primary key references owners on delete cascade,
    provider text not null,
    key text not null,
    webhook_secret text not null,
    url text,  -- null: the provider's own
    connected_at timestamptz not null,
    news_until timestamptz,  -- the provider's news has been read up to here
    recover_since timestamptz  -- after a restore, until the payments since the backup are found
);

alter table sites
    add visitor_reserve numeric,  -- null: closed to visitors
    add visitor_currency text,
    add visitor_tariff_id bigint references tariffs;

-- The price that was shown before the start, where it is binding.
alter table authorizations add tariff_version_id bigint references tariff_versions;

create table card_payments (
    id bigint generated always as identity primary key,
    reference text not null unique,  -- random, so that no restore can bring it up twice
    page bytea not null unique,  -- the fingerprint of the secret in its page's address
    owner_id bigint not null references owners,
    driver_id bigint not null references drivers,  -- for a visit, the owner's account for visitors
    amount numeric not null check (amount > 0),
    currency text not null,
    language text,
    created_at timestamptz not null,
    keep_at_most numeric,  -- after a person's refund
    transferred numeric not null default 0,  -- paid back from the bank, since the card took no refund
    -- What the provider said at the latest look.
    checkout_id text unique,
    checkout_url text,
    payment_id text unique,
    state text not null default 'open' check (state in ('open', 'held', 'taken', 'closed')),
    paid_at timestamptz,
    lapses_at timestamptz,
    looked_at timestamptz,
    -- The reconciler's.
    due_at timestamptz,  -- null: nothing is left to do
    hinted boolean not null default false,
    failing_since timestamptz,
    problem jsonb
);
create index on card_payments (due_at) where due_at is not null;
create index on card_payments (paid_at);
create index on card_payments (driver_id, id);

create table visits (
    id bigint primary key references card_payments on delete cascade,
    site_id bigint references sites on delete set null,
    evse_id bigint references evses on delete set null,
    charger text not null,
    connector integer not null,
    tariff_version_id bigint references tariff_versions,
    authorization_id bigint unique references authorizations on delete set null,
    stage text not null default 'paying' check (stage in ('paying', 'starting', 'started', 'not-started', 'lost')),
    cause text  -- why it does not start, or was stopped
);
-- Of two who have paid for one connector, one gets it.
create unique index on visits (evse_id) where stage = 'starting';
create index on visits (site_id, id);

alter table payments add card_payment_id bigint references card_payments;
create index on payments (card_payment_id) where card_payment_id is not null;
create index on payments (paid_at) where card_payment_id is not null and amount < 0;
alter table invoices add card_payment_id bigint references card_payments;
create index on invoices (card_payment_id) where card_payment_id is not null;

alter table bank_entries add payout_fees numeric;  -- null: it is not booked as a payment provider's payout
