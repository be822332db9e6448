"""Asking peers and answering them, over ISPCP."""
