"""The online stage: posterior, policy, journal, server, and studies of many runs."""
