# Ozone after two hours of CBM-Z gas-phase chemistry: 81 inputs, at the size of the paper's study.
#
#   python train.py --config configs/cbmz.yaml
#   python analyze.py --ckpt models/cbmz.ckpt
#
# docs/cbmz.md gives the results. cbmz-small.yaml is the quick version.
format: 1
data: data/cbmz.h5
out: models/cbmz.ckpt

simulate:
  name: cbmz
  runs: 121984          # 953 Latin hypercubes, of which 625 (80,000 runs) are held out
  design: lhs
  block_size: 128
  seed: 2022            # not 0, so that runs made with the default seed are fresh

split:
  train_runs: 39936
  validation_runs: 2048

analysis:
  threshold: 0.01       # also say which inputs matter, and which are negligible
