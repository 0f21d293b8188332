"""Measurements on the simulated bench, for `validate.py` and `paper.py`."""
