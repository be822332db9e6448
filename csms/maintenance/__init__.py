"""Looking after an installation: backups, retention, personal data, and `csms doctor`."""
