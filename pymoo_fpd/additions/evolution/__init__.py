"""``evolution``: once F proves rough, a population is bred beside the descent. Start at ``turns.py``."""
