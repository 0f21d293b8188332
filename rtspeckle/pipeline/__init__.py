"""From a frame to its contribution, and from contributions to a result. No process, no socket."""
