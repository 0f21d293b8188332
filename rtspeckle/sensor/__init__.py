"""Shack-Hartmann sensing: lenslet geometry, spots to slopes, slopes to phase."""
