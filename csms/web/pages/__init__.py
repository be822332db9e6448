"""The dashboard and the driver's pages. They run operations and show the results, and hold no rule of their own.

`routes` takes each request to a handler, which runs operations and fills one of the `templates`.

- `generic` makes a list, a record's page or a form from an operation's declaration.
- The pages that people use each week are written by hand: the modules here, and those in `billing`,
  `chargers` and `driver`.
- `framework` has what they share, and `dead_links` checks the links of each finished page.
"""
