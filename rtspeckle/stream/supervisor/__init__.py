"""The process that starts the others, and replaces those that die."""
