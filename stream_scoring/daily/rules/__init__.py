"""The alert rules, and the baseline that they compare a resident with."""
