"""The same as `floodgate train`; see `python train.py --help`."""

from floodgate_torch.cli.app import main

if __name__ == "__main__":
    main("train")
