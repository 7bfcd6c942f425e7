"""The running test of the model: a Bayes factor for each of the usual faults."""
