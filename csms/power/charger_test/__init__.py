"""`csms charger test`: finds out, with a car plugged in, whether a charger really keeps its limits.

`runner` starts a test beside the site's controller and stores its results. `steps` is the procedure, and it works
through `probe`, which sets limits and reads the meters. The charger's rating is kept free meanwhile, so it may fail.
"""
