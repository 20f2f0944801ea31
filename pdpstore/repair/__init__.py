"""Restoring damaged objects and records from other copies, or accepting their loss."""
