"""The HTTP port: the admin API, the pages, the health checks and the metrics.

`server` listens. `api` checks a call's key, has `requests` read its fields, and runs the operation. The result goes out
as JSON, as a file (`files`) or as events (`streams`), and `problems` turns any error into JSON. `openapi` describes all
of this. `pages` serves browsers, and `metrics` Prometheus. `files` also serves chargers, on their own port.
"""
