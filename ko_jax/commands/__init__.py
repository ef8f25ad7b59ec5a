"""The parts of the command line. None imports JAX or pandas until a command runs, so that --help is quick."""
