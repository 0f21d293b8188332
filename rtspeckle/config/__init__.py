"""The configuration: its schema, and the reading of files that people type."""
