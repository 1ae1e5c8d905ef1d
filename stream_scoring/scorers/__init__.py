"""One file for each scorer, rescoring stage and wear detector."""
