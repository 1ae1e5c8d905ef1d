"""The papers' own ways of fitting their scorers."""
