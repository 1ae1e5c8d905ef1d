"""Telling staff and other systems: what is said, when, and how it is sent."""
