"""JSBSim aircraft as plants."""
