"""Tariffs in OCPI 2.2.1's form, which one applies, and what a charging session costs."""
