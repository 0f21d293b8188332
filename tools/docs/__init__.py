"""Writers of the manual's generated pages and pictures."""
