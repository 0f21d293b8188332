"""To be written."""


def night() -> None:
    """To be written.

    Example:
        rtspeckle night
    """
