"""What is known about the instrument: as it is stated, as it was learned, and as it is stored."""
