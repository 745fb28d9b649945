"""All that only stacks from formats 1 to 3 need. Their values never change."""
