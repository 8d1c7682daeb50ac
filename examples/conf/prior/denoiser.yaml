_target_: denoiser.Denoiser
weights: ??? # the file that `python examples/denoiser.py FILE` writes
beta: 1.0
