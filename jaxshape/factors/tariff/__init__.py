"""From a fitted table to one that can be filed: its rows, its bases and its intervals."""
