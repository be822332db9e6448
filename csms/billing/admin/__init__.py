"""Billing's commands, one file for each noun. They check what was typed, and leave the booking to `billing`."""
