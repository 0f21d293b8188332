"""Writers of test recordings and fixtures."""
