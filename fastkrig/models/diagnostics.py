def of_exact_fit(*a): return []
def of_update(*a): return []
