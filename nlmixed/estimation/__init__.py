"""One file a method. Each takes a compiled model and returns one `Estimate`."""
