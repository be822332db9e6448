"""Payment providers: what is asked of one, the registry, and Stripe."""
