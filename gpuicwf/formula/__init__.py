"""Text to expressions: the parser, functions, units and tabulated input."""
