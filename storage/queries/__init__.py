"""SQL that spans several tables."""
