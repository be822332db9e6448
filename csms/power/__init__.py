"""Sharing a site's supply without ever exceeding it."""
