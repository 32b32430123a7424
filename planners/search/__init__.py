"""An anytime search over priorities, with the simulator as its judge.

`improving` runs rounds of attempts. Each takes a `changes` of the best `priorities`, lets `annealing` better them on a
quick `sketch`, and `plays` them for real from a saved state. `dead_ends` makes the changes while a play is incomplete.

Where there are `stakes`, further rounds rank plays by their expected delay. `exposure` prices trips, `failures` prices
failed starts, and `guarding` changes the steps of a play to lower those prices.
"""
