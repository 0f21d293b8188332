"""The process that reads frames and hands them to workers."""
