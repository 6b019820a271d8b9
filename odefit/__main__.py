"""``python -m odefit``."""

from odefit.cli.commands import main

if __name__ == "__main__":
    main(prog_name="odefit")
