"""Cutting a sequence into segments: by pooling, by merging, and by optimal partitioning."""
