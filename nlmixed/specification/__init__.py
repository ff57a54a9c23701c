"""The user's options, read and checked into one record. It sees the data's column names only."""
