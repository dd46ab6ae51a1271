"""The one owner of calls to F and its Jacobian: sources, counting and the budget."""
