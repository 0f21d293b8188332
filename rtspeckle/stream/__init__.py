"""The processes of a run and their messages. The only package that uses ZeroMQ."""
