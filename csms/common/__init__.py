"""Small tools that every package may use. They import nothing else of fairamp.

- What people are told: `messages`, `errors`, `validation_messages`, `logs`.
- Values: `values`, `money`, `text`, `weekly`.
- Time and background work: `clock`, `tasks`, `rate_limit`.
- The machine and the network: `data_dir`, `http_client`.
"""
