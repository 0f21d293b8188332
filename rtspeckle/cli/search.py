"""To be written."""


def search() -> None:
    """To be written.

    Example:
        rtspeckle search
    """
