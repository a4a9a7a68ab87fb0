"""Turn users' files, frames and arrays into runs. `staging.stage_runs` shows the steps in order."""
