"""One file for each family of set functions."""
