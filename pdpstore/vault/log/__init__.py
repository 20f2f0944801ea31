"""The signed log: following it, appending to it, and reading its history."""
