# The demo: Hymod, a rainfall-runoff model with five inputs, on a synthetic catchment.
#
#   python train.py
#   python analyze.py --ckpt models/hymod.ckpt
#
# Paths start from the folder that you run in. A flag overrides this file.
format: 1
data: data/hymod.h5
out: models/hymod.ckpt
seed: 0

# Made first, as far as they are missing. Leave this section out for runs of your own.
simulate:
  name: hymod
  runs: 20000
  # options: {forcing: catchment.txt}   # a real record: daily rain, evaporation and flow

# One network, with runs held out, is quick. Leave out split: and model: for narrower intervals from
# several times the computing. The manual's Config lists every key.
split:
  train_fraction: 0.55
  validation_fraction: 0.05   # the rest is held out for the analysis

model:
  architecture: mlp           # or resmlp, or stepper
  depth: 3

# Kept in the checkpoint, as the defaults of analyze.py.
analysis:
  method: anchored
  index: total                # or first, or both
  alpha: 0.05
