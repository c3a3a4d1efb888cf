"""The statistical model behind `jaxmal fit`: routine case counts under changing transmission."""
