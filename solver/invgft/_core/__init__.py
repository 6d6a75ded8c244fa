"""What everything else is made of: arrays, options, statuses, results, rules and threads."""
