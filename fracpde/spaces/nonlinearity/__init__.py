"""The nonlinearities: Φ(d) = |d|^(p-2) d, as every scheme evaluates it, and a user's φ(u)."""
