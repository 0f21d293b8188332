"""The method: from frames to their contributions. `process.py` calls its steps in order."""
