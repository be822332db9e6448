"""The framework for admin operations. One declaration gives an API route, a command, a form and an audit entry.

To write one, put `@operation` (`declare`) on an async function that takes a `Context` and an `Input` and returns an
`Output` (`models`, `fields`, `upload`), and list its module in `csms.admin_modules`.

The `executor` runs every call. It checks the caller (`principal`, `permissions`, `scope`), validates the input, runs
the function in one transaction with its `audit` entry, hides the ids of tokens (`token_masks`) and pages a list
(`pagination`; `keyset` for a long one). `imports` turns a spreadsheet into many inputs.
"""
