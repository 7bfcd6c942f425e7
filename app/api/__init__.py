"""The functions behind the public names. Each imports its heavy machinery when it is called."""
