"""What the offline tools share.

`records` reads a file of charging records, and `progress` shows how far the work has come. The result becomes text
(`wording`) and `charts` on one HTML `page`, which `saving` writes whole or not at all.
"""
