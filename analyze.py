"""The same as `floodgate analyze`; see `python analyze.py --help`."""

from floodgate_torch.cli.app import main

if __name__ == "__main__":
    main("analyze")
