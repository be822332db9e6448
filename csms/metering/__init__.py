"""The meters of buildings that share a fuse with cars.

- `admin` stores a meter, with the `kind` of its source and that source's config.
- `source` says what a meter source provides, `registry` finds a meter's, and `sources` has one file for each.
- `polling` asks each source for its readings. A meter that calls us comes in through `push`, which checks its key.
- Both publish a `MeterReading` (`model`) on the bus, where the site's controller hears it.

To add a source, write a `MeterSource` in `sources`, and add it to `registry.SOURCES`.
"""
