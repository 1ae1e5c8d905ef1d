"""One file for each scorer, rescorer and wear detector."""
