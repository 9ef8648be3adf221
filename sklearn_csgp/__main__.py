"""Run the command line as `python -m sklearn_csgp`."""

from ._cli.main import run

if __name__ == "__main__":
    run()
