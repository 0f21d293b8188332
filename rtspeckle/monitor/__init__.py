"""Views of a run: console, JSON lines and metrics."""
