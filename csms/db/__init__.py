"""PostgreSQL: connecting, migrating, and the ways of writing that several features share.

At the start, `embedded` runs a private cluster unless a database is given. `server_lock` keeps other servers out,
`migrate` updates the schema, `installation` reads who we are, and `nodes` registers this server.

After that every query goes through the `pool`. Under load, `batch` joins many writes into one, and `query_batcher` many
reads. `outbox` delivers messages to the outside. `secrets` hashes and encrypts.
"""
