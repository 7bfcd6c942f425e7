"""The two faces of a run, function calls and ZeroMQ."""
