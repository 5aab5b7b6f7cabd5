"""Rules, observables, results and the built-in models: what every solver shares."""
