"""Reading the log as history: who wrote which bytes, and when."""
