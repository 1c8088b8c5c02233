"""The `swarmbid` command."""
