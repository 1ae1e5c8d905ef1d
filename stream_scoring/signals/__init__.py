"""The signal processing that several published scorers share."""
