"""`csms plan`: a car park from a file, its plan, and the plan in words and pictures."""
