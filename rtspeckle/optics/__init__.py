"""Pupil, image model and its adjoint, turbulence prior. Arrays in, arrays out."""
