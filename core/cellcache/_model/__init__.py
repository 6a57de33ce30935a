"""What the planners and the services both reason about."""
