"""`python -m prema`."""

from prema.cli.main import run as main

if __name__ == "__main__":
    main()
