"""Commands from guests' homes.

1. `receiver` answers at once, and stores a command that it accepts.
2. `worker`, on the leading node, carries it out and posts its result.

Both use `actions`, which finds what a command is about, and calls the rules that all protocols share.
"""
