"""Choosing a propagator: `recommend` picks among those that exist, and `tune` makes a new one.

The two share no code. For `recommend`, read in this order:

- `plan.py`: its result.
- `trial_runs.py`: short runs on common frames, which the messages and the manual call pilots.
- `reference.py`: a converged run, found by refining the step.
- `recommend.py`: the search for the cheapest candidate that stays near that run.

For `tune`:

- `parameters.py`: a propagator's free parameters as one vector.
- `problem.py`: the loss of such a vector, and a propagator's errors.
- `descent.py`: gradient descent from many guesses at once, by default with BFGS.
- `tune.py`: the first guesses, the choice among the descents, and the result.
"""
