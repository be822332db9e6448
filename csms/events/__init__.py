"""The event log, which features append to and follow."""
