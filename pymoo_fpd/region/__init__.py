"""Where a point may go. No other code sees the bounds."""
