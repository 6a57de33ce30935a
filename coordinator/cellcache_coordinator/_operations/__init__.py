"""What an operator does to a running network: changes, their previews and undoing, jobs, and asking why."""
