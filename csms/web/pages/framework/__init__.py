"""What all pages share.

A handler gets a `request`, which `security` has checked, and `forms` reads its input. `submissions` sees that a form
is carried out once. `templating` renders the result with the help of `cells`, `charts`, `wording`, `links`,
`addresses` and `assets`. `navigation` names the lists and the record pages.
"""
