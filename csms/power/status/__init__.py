"""What people are told of a site. It only reads a `ControlEngine`, and does no I/O.

- `reasons` finds why each car has its limit, after each step. `driver_reasons` words that for its driver.
- `alerts` finds what needs a person, which `runtime` stores.
- `snapshot` gathers a site's state for commands and pages. `worst_case` adds what it would draw with no server.

Reasons and alerts are messages. Their English is in `messages.toml`.
"""
