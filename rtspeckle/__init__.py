"""Real-time detection of faint companions in speckle frames."""
