# The runs of cbmz.yaml with the paper's kind of surrogate: an encoder, an operator that is applied
# once an hour, and a decoder (Kelp et al. 2020). It learns every species at every hour.
#
#   python train.py --config configs/cbmz-stepper.yaml
#   python analyze.py --ckpt models/cbmz-stepper.ckpt
format: 1
data: data/cbmz-all.h5
out: models/cbmz-stepper.ckpt

simulate:
  name: cbmz
  runs: 121984
  design: lhs
  block_size: 128
  seed: 2022
  options: {species: all, hourly: true}

split:
  train_runs: 39936
  validation_runs: 2048

model:
  architecture: stepper
  forcing: [T, P, RH, COS_SZA]   # seen by the operator; the other inputs are the state
  latent: 16
  time_steps: 2
  every_step: true               # the outputs are the state after each step, in order
  depth: 2
  width: 128

training:
  steps: 4000
  output_weights: {O3_final: 1500}   # each other output has weight 1

analysis:
  outputs: [O3_final]
