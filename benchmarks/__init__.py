"""Speed and memory, each beside a peer in the same run. Run them on an otherwise idle machine."""
