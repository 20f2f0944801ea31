"""Writing, reading, adopting and editing, over the Store protocol."""
