"""The meter sources, one to a file. `json_reading` has the parsing that they share."""
