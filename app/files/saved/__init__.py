"""Data files as labs save them. Each format is a module that finds the tables in such a file."""
