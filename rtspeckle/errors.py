"""The errors that users see as one line, with no traceback."""


class RtspeckleError(Exception):
    """A run failed. The command line exits with status 1."""


class InputError(RtspeckleError):
    """A file, key or argument is wrong. The command line exits with status 2."""


class UnusableFrameError(RtspeckleError):
    """One frame cannot be used. The message is a short fixed phrase, by which it is counted."""
