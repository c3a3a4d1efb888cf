"""The posterior behind `jaxmal fit`: routine counts under changing transmission."""
