"""`python -m floodgate_torch` is the `floodgate` command."""

from floodgate_torch.cli.app import main

if __name__ == "__main__":
    main()
