"""Epochs in, events out. No I/O, no clock, no asyncio."""
