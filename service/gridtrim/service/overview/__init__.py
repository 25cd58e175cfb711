"""A result as an operator looks at it: a map, its layers, problems by cause, and details."""
