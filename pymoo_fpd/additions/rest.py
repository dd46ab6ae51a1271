"""When a point is at rest. Several additions share out their effort by it."""

#: From this theta on, descent has little left to give: a thousandth of the front's extent.
AT_REST = -1e-3
