"""Experimental sleep stages: the classes, the signals that are read, and the model."""
