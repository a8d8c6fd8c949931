"""The posterior of exact kriging: conditioning, prediction and leave-one-out."""
