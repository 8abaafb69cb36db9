"""From a data frame to the merged levels of its columns: an encoder and a graph over `regress`."""
