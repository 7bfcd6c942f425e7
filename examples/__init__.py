"""The files of the manual, which `metroloop init` prints by their names."""
