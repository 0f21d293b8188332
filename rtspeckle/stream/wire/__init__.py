"""What passes between the processes, and the sockets that carry it."""
