"""The process that counts frames, adds them up and writes the run folder."""
