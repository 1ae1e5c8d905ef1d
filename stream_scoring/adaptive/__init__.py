"""The parts of the `adaptive` scorer and the `nonwear` detector."""
