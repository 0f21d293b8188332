"""Phase retrieval: the most probable wavefront of one frame, or of consecutive frames.

Shapes and units follow the conventions in `rtspeckle.optics`. A cost is a negative log probability.
Light is in electrons, divided by the square of the camera's excess noise factor so that its noise
is Poisson's.
"""
