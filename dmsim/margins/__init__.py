"""Linear theory: disks, loops, peak search, perturbations and classical margins."""
