"""Arrays, checks, derivative rules and reports, which every other part uses."""
