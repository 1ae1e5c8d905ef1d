"""Puts each subject's epochs in order and scores them. `advance` is the entry point."""
