"""What the experiments share: simulators, arguments, launchers and the folder of outside data."""
