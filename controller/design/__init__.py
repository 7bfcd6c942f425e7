"""What to measure next. It knows no disk and no socket."""
