"""The mathematics of the method, on arrays. Nothing here knows of pymoo."""
