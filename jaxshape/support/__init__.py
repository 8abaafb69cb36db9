"""What every job needs: arrays, checks, padding, printing, statuses and stored formats."""
