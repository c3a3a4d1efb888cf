"""The entry point of `python -m jaxmal`."""

from jaxmal.cli import main

if __name__ == "__main__":
    main()
