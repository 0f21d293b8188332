"""Frames from the user's own acquisition loop: the sender, and what both of its ends share."""
