"""Fits learned stages to labelled recordings. Nothing here is needed for scoring."""
