"""`python -m rtspeckle`."""

from rtspeckle.cli import main

if __name__ == "__main__":
    main()
