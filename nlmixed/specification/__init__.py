"""The user's options, read and checked into one record. It sees little of the data but their names."""
