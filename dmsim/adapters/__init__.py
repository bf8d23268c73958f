"""Plants and loops from elsewhere: python-control, FMUs, JSBSim, MATLAB and text files."""
