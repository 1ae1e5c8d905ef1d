"""Fits learned operators to labelled recordings. Nothing here is needed for scoring."""
