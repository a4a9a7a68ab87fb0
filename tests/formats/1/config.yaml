format: 1
data: runs.h5
out: mlp.ckpt
logs: logs
seed: 3
split: {train_fraction: 0.5, validation_runs: 12}
model: {architecture: mlp, width: 8, depth: 2}
training: {steps: 300, batch_size: 32, learning_rate: 0.02, weight_decay: 0, sparsity: 1, output_weights: {sag: 2}}
analysis: {method: anchored, index: both, alpha: 0.1, threshold: 0.05, k: 3, anchor_points: 4096, seed: 1}
