"""A call on its way from an entry point to a `Result`: options, compiling, slices and devices."""
