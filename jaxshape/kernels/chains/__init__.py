"""Total variation on a chain: plain, robust, and of vectors."""
