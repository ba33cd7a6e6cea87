"""The shipped weights, and the format in which models are saved."""
