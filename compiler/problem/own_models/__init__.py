"""What makes a user's own channel or cost about as fast as a built-in one."""
