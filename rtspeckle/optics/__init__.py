"""The image of a star through a wavefront, and the adjoint of that map.

These conventions hold here and in `retrieval` and `frame`:

- Images and pupil maps are float32 [y, x]. Positions and offsets are (x, y).
- n is the side of the pupil grid, `Sampling.pupil_size`. The window is the fitted square of the
  frame, and its side is `Sampling.window_px`.
- A length is in camera pixels if its name ends in `_px`. One with no unit in its name is in pupil
  samples, unless its docstring says otherwise.
- A phase is in radians at the central wavelength. One that rises along +x moves the star to +x.
- A moment is one of the instants at which the wavefront is sampled within an exposure, and a movie
  is the wavefront at all the moments of consecutive frames.
"""
