"""Formats, trees and the rules of trust. Nothing here does I/O."""
