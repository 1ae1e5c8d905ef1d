"""The parts of the embedded broker."""
