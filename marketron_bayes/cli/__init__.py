"""The command line: argument handling only. Commands import what they need when they run."""
