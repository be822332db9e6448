"""What all pages share.

A handler gets a `request`, which `security` has checked, and `forms` reads its input. `templating` renders the result
with the help of `cells`, `charts`, `wording`, `addresses` and `assets`. `navigation` names the lists and the
record pages.
"""
