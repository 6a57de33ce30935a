"""The commands of "Deploy", but for `ctl`."""
