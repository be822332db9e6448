"""The commands that only OCPI has."""
