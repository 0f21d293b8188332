"""Frames in: recordings, cameras and pairing."""
