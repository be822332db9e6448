-- The outcome of the latest `csms peer check`, so that a peer's page can say whether the link works.
alter table peers add column checked_at timestamptz, add column link_works boolean;

-- The code that a peer gave for disputing a bill of ours. Its `reason` is English text, and about one bill only.
alter table disputed_bills add column peer_cause text;
