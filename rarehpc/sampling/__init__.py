"""What methods share: weights, resampling, densities and MCMC kernels."""
