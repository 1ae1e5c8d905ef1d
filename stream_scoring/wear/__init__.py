"""Wear detectors: they find an empty wrist where the device has no flag."""
