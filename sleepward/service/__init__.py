"""The live service. `intake.py` shows the commit order, and `run.py` the wiring."""
