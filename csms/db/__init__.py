"""PostgreSQL: the private cluster, migrations, shared commits and the outbox."""
