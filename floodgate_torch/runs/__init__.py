"""The HDF5 store, readers of other formats, and checks of runs against their law."""
