"""`python -m experiments` is the command `restore-env`, for where that is not on the path."""

from experiments.cli import main

if __name__ == "__main__":
    main()
