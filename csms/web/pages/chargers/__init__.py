"""The pages of a charger, of the commands that reach it, and of firmware."""
