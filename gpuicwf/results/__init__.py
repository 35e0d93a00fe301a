"""What a verb returns, and its units, tables, files and pictures."""
