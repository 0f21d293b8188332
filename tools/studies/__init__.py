"""Measurements on the simulated bench, for `tools/validate.py` and `tools/paper.py`."""
