"""Detector corrections, and what is learned about the bench from its frames."""
