"""The objects of OCPI 2.2.1, with a file for each module. No I/O."""
