"""What the covariances leave out, and the verdict. Only the comparison sees the truth."""
