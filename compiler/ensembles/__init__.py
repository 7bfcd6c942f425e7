"""Many probes as one collective spin, and a single probe of many levels."""
