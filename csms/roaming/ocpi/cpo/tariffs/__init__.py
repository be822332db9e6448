"""Our tariffs, for each peer.

`offers` finds the versions that apply to a peer's drivers at public sites, `terms` says each in OCPI's terms, and
`publisher` keeps what is published up to date.
"""
