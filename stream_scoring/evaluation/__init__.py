"""How well a scorer agrees with labels: for one recording, and for a group of people."""
