"""Reading a bank's files. No I/O. `files` takes the bytes, and `camt` or `swift` makes what `model` describes."""
