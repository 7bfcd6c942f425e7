"""What would mend a model that does not fit. A cure is named only once it has been tried."""
