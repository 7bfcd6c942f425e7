"""The values of the knobs that a batch is offered."""
