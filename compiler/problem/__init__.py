"""What is to be estimated: channels, priors and costs."""
