"""Text, tables and numbers, however they were saved."""
