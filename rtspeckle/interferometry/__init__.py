"""Classical speckle interferometry, for frames whose wavefronts cannot be fitted."""
