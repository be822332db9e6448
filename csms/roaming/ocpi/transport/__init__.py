"""OCPI over HTTP, the same for every module.

`router` hands requests to the handlers that `server` describes. `client` calls peers, and `paging` reads
their lists.
"""
