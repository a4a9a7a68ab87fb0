"""The CBM-Z gas-phase mechanism as a box model: the data, the kinetics and a stiff solver."""
