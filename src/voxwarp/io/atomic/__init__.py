"""Writing that is all or nothing: staging, commit and recovery. docs/recovery.md gives the protocol."""
