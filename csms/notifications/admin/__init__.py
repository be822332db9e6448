"""The admin operations for webhooks and email."""
