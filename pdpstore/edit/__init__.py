"""Changing a byte range of an object without tagging the rest again."""
