"""Charging sessions and their meter readings."""
