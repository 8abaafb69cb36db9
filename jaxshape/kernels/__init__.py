"""Loops on plain arrays that know no set function."""
