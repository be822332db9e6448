"""How chargers prove who they are: `credentials` for passwords, and `certificates`, which our `ca` signs."""
