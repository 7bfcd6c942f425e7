"""Any Qibolab platform, through its public names alone."""
