"""Tokens, as the CPO.

`received` stores the tokens that peers send, and `authorization` answers for a card from those, or asks its home.
`guests` keeps with each authorization what its Session and its CDR must say.
"""
