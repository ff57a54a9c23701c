"""Saved files, which hold no code. docs/file-format.md has the format.

archive     the container: a zip of one JSON document and its arrays
encoding    values as JSON and arrays, and back
recipe      a model's arguments as data, from which it is built again
validity    checks of what a file says about a run
record      an estimate by name and in natural units, and back
"""
