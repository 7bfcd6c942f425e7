"""Where and when the work of a loop's targets is done. That never changes what comes of it."""
