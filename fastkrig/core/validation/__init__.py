"""The numbers by which every fit is screened."""
