"""Epochs and their states as arrays, and as the bytes that the journal keeps. No SQL."""
