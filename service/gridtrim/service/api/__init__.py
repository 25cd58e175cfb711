"""HTTP: the routes, what they answer, and who may call them."""
