"""`csms bank`: importing statements, and deciding on the entries that did not match."""
