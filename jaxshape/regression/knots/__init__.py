"""The exact path of the squared loss, followed from knot to knot."""
