"""What makes a `lindblad` or a `python` channel about as fast as a built-in one."""
