"""The dashboard and the driver's pages. They run operations and show the results, and hold no rule of their own.

`routes` takes each request to a handler, which runs operations and fills one of the `templates`.

- Made from the operations' declarations: `lists`, `records` (one thing) and `actions` (a form, and its result).
- Written by hand: `sites`, `chargers`, `sessions`, `first_run`, `login` and `driver`.
- `framework` has what they share.
"""
