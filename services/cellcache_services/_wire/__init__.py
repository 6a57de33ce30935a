"""What travels between processes: messages, reports and the API's documents."""
