"""φ-functions acting on vectors, with a file for each route."""
