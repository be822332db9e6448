"""The pages that are made from the operations' declarations: `lists`, `records` (one thing) and `actions` (a form).

A page that is written by hand takes the place of one of these by having the same path.
"""
