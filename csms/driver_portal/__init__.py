"""What drivers do for themselves. Each operation acts on the caller alone, and none has a route in the admin API."""
