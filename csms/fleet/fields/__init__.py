"""The inputs and outputs that several operations share: for `sites`, for `chargers`, and for the `wiring` of both."""
