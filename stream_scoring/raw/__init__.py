"""From raw acceleration to epochs."""
