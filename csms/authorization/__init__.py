"""Tokens, the priority registry, and the one authorization decision."""
