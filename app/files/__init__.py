"""Problem files: reading them, and the commented ones that `init` prints."""
