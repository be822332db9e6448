"""Telling people and programs what has happened: webhooks, and email."""
