"""Whole runs held against a known truth, or against an unbroken run."""
