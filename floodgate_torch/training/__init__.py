"""The LightningModule, the DataModule and the fit."""
