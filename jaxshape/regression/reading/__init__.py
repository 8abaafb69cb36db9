"""From the arguments of `regress` to the arrays that its solver takes."""
