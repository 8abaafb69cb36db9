"""The base class, the protocols, and what the families share."""
