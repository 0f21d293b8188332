"""The processes that turn frames into contributions."""
