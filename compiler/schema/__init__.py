"""How a problem is written down: sections, keys, text, tables and users' code."""
