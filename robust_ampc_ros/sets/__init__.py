"""Boxes, polytopes and invariant sets."""
