"""Removing old data.

Once a day, `service` deletes the rows that the `rules` call old, and has `readings` thin out old meter readings.
"""
