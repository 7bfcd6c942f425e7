"""The imperfections of a real bench: fitted beside the posterior, and added to its error bar."""
