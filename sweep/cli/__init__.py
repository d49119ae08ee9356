"""The command line: commands, overrides, reports and the GPU check."""
