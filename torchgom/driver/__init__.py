"""The command line and everything else that imports Lightning."""
