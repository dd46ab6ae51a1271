"""``quasi_newton``: a few points, the knots, descend by quasi-Newton steps, and the front is filled from them."""
