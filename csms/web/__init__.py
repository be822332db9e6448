"""The HTTP port: the admin API and the health checks."""
