"""The commands for tokens, priority, bays, reservations, local lists and drivers' links.

A command that changes who may charge publishes `ACCESS_CHANGED`. Running charging sessions and local lists follow it.
"""
