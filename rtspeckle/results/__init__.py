"""Files out: the run folder, the checkpoint and the report."""
