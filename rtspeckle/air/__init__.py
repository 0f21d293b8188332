"""The turbulence in space and time, and its estimate from fitted wavefronts."""
