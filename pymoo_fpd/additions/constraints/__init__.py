"""``constraints``: the sets hold feasible points only. Steps follow the linearised constraints, and trials that miss
them are brought back. Start at ``restoring.py``."""
