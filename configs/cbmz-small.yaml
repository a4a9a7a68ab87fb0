# The CBM-Z study of cbmz.yaml on a tenth of the runs.
#
#   python train.py --config configs/cbmz-small.yaml
#   python analyze.py --ckpt models/cbmz-small.ckpt
format: 1
data: data/cbmz-small.h5
out: models/cbmz-small.ckpt

simulate:
  name: cbmz
  runs: 12800
  design: lhs
  block_size: 128

analysis:
  threshold: 0.01
