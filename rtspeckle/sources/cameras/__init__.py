"""Live cameras: Micro-Manager, GenICam and a watched folder."""
