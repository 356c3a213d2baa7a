"""`approximate`: the searches that find degrees and ranks by themselves."""
