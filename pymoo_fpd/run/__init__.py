"""The run as pymoo sees it: setup, stepping, readings and checkpoints."""
