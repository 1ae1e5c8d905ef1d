"""Measures scorers against labelled recordings."""
