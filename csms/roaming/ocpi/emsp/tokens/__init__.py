"""Tokens, as the eMSP.

`identity` says how peers know a token of ours. `publishing` keeps the list of our cards up to date, and `answers`
serves real-time authorization.
"""
