"""Inference by fitting the model again and again: profiles, the bootstrap, deletions and shifts."""
