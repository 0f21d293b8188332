"""The steps from a raw frame to its detection statistic. `process` calls them in order.

Shapes and units follow the conventions in `rtspeckle.optics` and `rtspeckle.retrieval`. Most steps
take a `bench`, which is the instrument with its calibration, and `work`, the caller's work arrays.
Further terms:

- A run is a batch of consecutive frames that one worker processes together.
- A sequence is a part of a run that is fitted as one movie. It may be a single frame.
- A lock is a wavefront that was found from the speckles alone, without a sensor.
- A wide map is a square of side 2 `OffsetGrid.reach_px` + 1, with the star on its centre pixel.
- An offset is on the sky if the frame's rotation has been undone, and otherwise on the detector.
"""
