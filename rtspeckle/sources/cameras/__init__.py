"""Live cameras: Micro-Manager, GenICam, milk's streams and a watched folder."""
