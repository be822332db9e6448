"""The real controller on a virtual clock, against made-up sites full of faults. What counts is what the cars draw."""
