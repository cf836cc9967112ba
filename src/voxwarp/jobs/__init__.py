"""One module for each command. The command line, its dialects and the Python API all call these."""
