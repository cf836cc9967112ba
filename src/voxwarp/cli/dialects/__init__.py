"""The command lines of other tools. Each reads its own words, and passes plain settings to the same jobs."""
